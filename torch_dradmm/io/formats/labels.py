"""The names of the kinds of metadata.

They are keys of `Picture.metadata`, and appear in warnings.
"""

PROFILE, ALPHA, PIXEL_SIZE = "the colour profile", "the alpha channel", "the pixel size"
EXIF, EXPOSURE = "EXIF", "EXIF's camera settings and place"
XMP, IPTC, COMMENT = "XMP", "IPTC", "the comment"
PNG_TEXT, PNG_COLOUR = "the PNG text", "the gamma and primaries"
CICP = "the colour primaries and the HDR or other transfer curve"
TIFF_IPTC, GEOTIFF = "the TIFF's IPTC", "the GeoTIFF tags"
OME, VENDOR = "the OME metadata", "the microscope's own metadata, other than its optics"
IMAGEJ, PALETTE = "ImageJ's LUTs, labels and units", "ImageJ's LUT"
FITS, NIFTI = "the FITS header and extensions", "the NIfTI header and affine"
RAW = "the RAW file's metadata"
TIFF_EXPOSURE, OVERLAYS = "the TIFF's camera settings and place", "ImageJ's regions and overlays"
