"""Finds a domain's files, works out what they hold, and reads them as raw samples.

readers/        the way in: opens a domain from files, from memory, or for `predict`
layout/         which files belong to a domain, with their classes and splits
formats/        one file a format
columns/        tables: headers, cells, the source's schema, gaps
comparison/     how a site's columns differ from the source's, and what mends them
samples/        from a format's tables, arrays, images and sounds to samples
published/      one file a published data set
first_release/  reading as version 0.1 did, for the runs that it stored

The modules beside them are what all of these share. Start with domain.py.
"""
