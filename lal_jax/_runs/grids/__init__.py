"""Points, axes, and the families of points that share a program."""

from lal_jax._runs.grids._digits import remember_digits, with_digits
from lal_jax._runs.grids._family import Family, families_of
from lal_jax._runs.grids._frames import frame_of, import_pandas, with_columns
from lal_jax._runs.grids._mixed import Gap, Mixed, as_typed, rows_as_columns
from lal_jax._runs.grids._points import (
    NO_GRID,
    Points,
    as_points,
    axis_names,
    brief,
    name_of,
    rows_by_value,
    take_rows,
)
from lal_jax._runs.grids._rows import family_of_row, preferred_families, trace_families, warn_of_many_programs
from lal_jax._runs.grids._static import Static, is_array, is_table, listed, marked_values, static
