from ._six_regions import six_regions as six_regions
