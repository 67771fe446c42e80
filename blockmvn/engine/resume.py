"""The life of a job: reuse a finished result, resume an unfinished one, or start afresh."""

import json
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from blockmvn import messages
from blockmvn.engine.job import Job, Sizing
from blockmvn.engine.options import Options
from blockmvn.engine.output import Output
from blockmvn.engine.workspace import Workspace, storage_error
from blockmvn.errors import BlockMVNError, InputError
from blockmvn.storage.draft import SUFFIX, Draft, draft_of
from blockmvn.storage.folder import Folder
from blockmvn.storage.locations import folder_at, overlap
from blockmvn.storage.result import Result
from blockmvn.tiles.labelled import Labelled

T = TypeVar("T")
Work = Callable[[Job], Result]


@dataclass(frozen=True)
class Request:
    """Everything that decides a result."""

    operation: str
    sizing: Sizing
    inputs: Mapping[str, Labelled | None]
    settings: Mapping[str, Any] = field(default_factory=dict)
    random: bool = False
    seed: int | None = None

    def describe(self) -> dict[str, Any]:
        inputs = {name: array.identity() for name, array in self.inputs.items() if array}
        job = {"operation": self.operation, "inputs": inputs, "options": dict(self.settings)}
        return dict(json.loads(json.dumps(job)))


def perform(
    request: Request, work: Work, out: Output | None, options: Options, *, reuse: bool = False
) -> Result:
    """Run `work`, with its result at `out` or else in memory.

    With `reuse`, a finished result of the same job is kept even under `overwrite`.
    """
    if out is None:
        return inspect(request, work, options)
    with _running(request):
        return _stored(request, work, out, options, reuse)


@contextmanager
def _running(request: Request) -> Iterator[None]:
    for array in request.inputs.values():
        if array and array.warning:
            messages.warn(array.warning)
    try:
        yield
    except OSError as error:
        if isinstance(error, BlockMVNError):
            raise
        raise storage_error(error) from error


def _seed(request: Request) -> int:
    if request.random and request.seed is None:
        seed = secrets.randbits(53)  # any JSON reader holds this many exactly
        messages.log.info(f"seed {seed} (drawn; pass it as the seed to repeat this sample)")
        return seed
    return request.seed or 0


def inspect(request: Request, work: Callable[[Job], T], options: Options) -> T:
    """Run work that stores nothing, and so cannot be resumed."""
    with _running(request), Job(options, Workspace(None, options.scratch)) as job:
        job.choose_tile(request.sizing)
        job.seed = _seed(request)
        try:
            return work(job)
        except BaseException:
            if job.workspace.temporary:
                job.workspace.temporary.remove()
            raise


def check_output(out: Folder, name: str, inputs: Mapping[str, Labelled | None]) -> None:
    for array in inputs.values():
        paths = (array.path, *array.other_paths) if array else ()
        if array and any(path and overlap(path, out.path) for path in paths):
            raise InputError(
                f"the output {name} is, holds or lies in an input ({array.name}), "
                "and inputs are never changed. Choose another output."
            )


def _stored(request: Request, work: Work, out: Output, options: Options, reuse: bool) -> Result:
    check_output(out.folder, out.name, request.inputs)
    if options.scratch and f"{options.scratch}/".startswith(f"{out.folder}/"):
        raise InputError(f"`scratch` lies in the output {out.name}. Choose another folder.")
    out.occupied()
    described = request.describe()
    if not draft_of(out.folder).present() and (
        done := _finished(request, described, out, options, reuse)
    ):
        return done
    draft, keep = Draft(out.folder, out.name), True
    job: Job | None = None
    try:
        # Only now is it certain that no other run is about to finish.
        if result := _finished(request, described, out, options, reuse, draft.state):
            keep = (
                draft.state is not None and draft.state["job"] != result.job
            )  # another job's work
        else:
            with Job(options, Workspace(draft, options.scratch)) as job:
                _begin(request, described, job, draft, out.name)
                out.prepare(job)
                result = work(job)
            seed = {"seed": job.seed} if request.random else {}
            result = out.publish(
                job, draft, replace(result, job={**described, **seed, "tile": job.tile})
            )
            keep = False
    except BaseException as error:
        # Bad input has to change before it can work, and then what was computed is of no use.
        if job and job.tile and (isinstance(error, InputError) or not (job.began or job.resumed)):
            keep = job.resumed and not job.began
        raise
    finally:
        draft.close(keep=keep)
    return result


def _difference(
    request: Request, new: dict[str, Any], old: dict[str, Any], tile: int | None
) -> str:
    """Why an earlier job is not this one, or nothing if it is."""
    if new["operation"] != old.get("operation"):
        return f"it came from `{old.get('operation')}`"
    for key in sorted({*new["inputs"], *old["inputs"]}):
        array = request.inputs.get(key)
        if array and new["inputs"][key] is None:
            return f"there is no telling whether {array.name} is the same"
        if new["inputs"].get(key) != old["inputs"].get(key):
            return f"the input changed: it was made with a different `{key}`"
    wanted = {**new["options"], "seed": request.seed, "tile": tile}
    had = {**old["options"], "seed": old.get("seed"), "tile": old.get("tile")}
    if tile and min(tile, request.sizing.d) == had["tile"]:
        wanted["tile"] = None
    for key in sorted({*wanted, *had}):
        if wanted.get(key) != had.get(key) and not (
            key in ("seed", "tile") and wanted[key] is None
        ):
            return (
                f"it was made with different options: {key}={had.get(key)}, not {wanted.get(key)}"
            )
    return ""


def _finished(
    request: Request,
    described: dict[str, Any],
    out: Output,
    options: Options,
    reuse: bool,
    state: dict[str, Any] | None = None,
) -> Result | None:
    """The result at `out`, if it is this job's. Raises if it is another's and has to stay."""
    if not out.occupied() or (options.overwrite and not reuse):
        return None
    earlier = out.job()
    why = (
        _difference(request, described, dict(earlier), options.tile)
        if earlier
        else "where it came from is not known"
    )
    # A run that was killed while it cleaned up has left the seed that it drew.
    if not why and request.random and request.seed is None:
        why = "" if state and state["job"] == earlier else "without a seed, each run differs"
    if why and options.overwrite:
        return None
    if why:
        raise InputError(
            f"{out.name} already exists, and {why}. Choose another output, or replace it with "
            "`overwrite`."
        )
    result = out.open()
    messages.log.info(f"{out.name} is already there, from the same job: nothing to do")
    return result


def _begin(request: Request, described: dict[str, Any], job: Job, draft: Draft, name: str) -> None:
    options, state = job.options, draft.state
    if state and None not in state["job"]["inputs"].values():
        why = _difference(request, described, state["job"], options.tile)
        if not why and request.random and request.seed is None and not state["drawn"]:
            why = f"it was started with seed={state['job']['seed']}"
        if why and not options.overwrite:
            raise InputError(
                f"cannot resume the unfinished {name}: {why}. "
                f"Start afresh with `overwrite`, or delete {name}{SUFFIX}."
            )
        if not why and (state["overwrite"] or not options.overwrite):
            job.resumed = True
            job.choose_tile(request.sizing, state["job"]["tile"])
            job.seed = state["job"].get("seed", 0)
            drawn = f" with seed {job.seed}" if request.random else ""
            messages.log.info(f"resuming {name}{drawn}")
            return
    job.choose_tile(request.sizing)
    job.seed = _seed(request)
    seed = {"seed": job.seed} if request.random else {}
    state = {
        "job": {**described, **seed, "tile": job.tile},
        "overwrite": options.overwrite,
        "drawn": request.seed is None,
    }
    draft.begin(state, folder_at(options.scratch) if options.scratch else None)
