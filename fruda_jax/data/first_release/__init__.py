"""Reads data as version 0.1 did, for the Tasks that it stored. Their samples must never change."""

# Files of any other type were skipped, and so must still be.
SUFFIXES = frozenset(
    f".{name}"
    for names in (
        "png jpg jpeg jpe jfif bmp gif tif tiff webp avif ppm pgm pbm",
        "wav wave flac ogg opus mp3 aif aiff",
        "npz npy mat h5 hdf5 csv tsv",
    )
    for name in names.split()
)
