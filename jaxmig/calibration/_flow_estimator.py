from . import STOCK_TERMS as STOCK_TERMS
