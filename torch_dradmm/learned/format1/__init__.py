"""The models of weight format 1. Their files keep their results, so nothing here may change.

Training begins with them too, since they learn faster than the models that grow out of them.
"""
