from ._four_countries import four_countries as four_countries
from ._papers import abel_example as abel_example
from ._papers import us_regions as us_regions
from ._six_regions import six_regions as six_regions
from ._synthetic import synthetic_world as synthetic_world
