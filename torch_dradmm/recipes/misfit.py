class Misfit:
    def __init__(self, task, judged):
        pass

    def add(self, *a):
        pass

    def warn(self):
        pass


class MisfitWarning(UserWarning):
    pass
