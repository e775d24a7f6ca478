"""Finds a domain's files, works out what they hold, and reads them as raw samples.

readers/        the way in: opens a domain from files, from memory, or for `predict`
layout/         which files belong to a domain, with their classes and splits
formats/        one module for each file format
columns/        tables: headers, cells, the source's schema, missing values
comparison/     how a site's columns differ from the source's, and what mends them
samples/        from a format's tables, arrays, images and sounds to samples
published/      one module for each published data set
first_release/  reading as version 0.1 did, for the runs that it stored

The modules beside them are what all of these share. Start with domain.py.
"""
