"""Reading users' data: files, DataFrames and mappings all become a Table."""

from bayeskit.tables.sources import Data, as_table, read_matrix, read_table, read_text
from bayeskit.tables.table import Table

__all__ = ["Data", "Table", "as_table", "read_matrix", "read_table", "read_text"]
