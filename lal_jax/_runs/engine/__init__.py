"""One plan and one driver for long work, compiled or plain, and the devices that it runs on."""

from lal_jax._runs.engine._compiled import is_debugging, is_out_of_memory
from lal_jax._runs.engine._devices import (
    choose_mesh,
    device_count,
    runs_on_cpu,
    scratch_room,
    share,
    spans_processes,
    suits_threads,
    trace_alone,
    trace_on,
    under,
)
from lal_jax._runs.engine._driver import drive
from lal_jax._runs.engine._gathering import joined, untied
from lal_jax._runs.engine._kernels import Summary, map_summaries, merge_summaries
from lal_jax._runs.engine._plan import Job, Options, Plan, Prepared, Work, as_options, plan_of
from lal_jax._runs.engine._planning import Goal, plan
from lal_jax._runs.engine._progress import Progress
from lal_jax._runs.engine._tracing import Placer, are_the_same, warn_of_idle_axes
