"""Checkpoint folders: where they lie, what ties them to a run, and the journal of finished pieces."""

from lal_jax._runs.storage._aliases import Aliases
from lal_jax._runs.storage._archive import Archive, Place
from lal_jax._runs.storage._contents import code_digest, data_digest, memory_digest
from lal_jax._runs.storage._digests import digest
from lal_jax._runs.storage._files import as_kind
from lal_jax._runs.storage._identity import Caveat, Identity
from lal_jax._runs.storage._journal import Entry, Journal, Piece, Review, Span, Storable, are_close
from lal_jax._runs.storage._old_formats import as_sweep_grid, with_lost_dtypes
from lal_jax._runs.storage._opening import Opened, open_compiled, open_plain, open_plain_search
from lal_jax._runs.storage._stores import Folder, Store, open_store
