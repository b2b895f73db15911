"""A run directory as a whole: its manifest, and the files that the manifest names."""

import os
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa

from ububu_dist.base.layout import Layout
from ububu_dist.errors import InputError
from ububu_dist.store.arrays import decode_arrays, encode_arrays
from ububu_dist.store.checkpoints import CHECKPOINTS
from ububu_dist.store.folder import Folder
from ububu_dist.store.manifest import (
    BATCH_MANIFEST,
    FORMAT,
    MANIFEST,
    Manifest,
    Setup,
    read_manifest,
    write_manifest,
)
from ububu_dist.store.plans import decode_plan, encode_plan
from ububu_dist.store.results import DRAWS, RESULTS, Results
from ububu_dist.store.sealed import (
    DamagedError,
    is_intact,
    list_sealed,
    read_sealed,
    sealed_name,
    set_aside,
)
from ububu_dist.store.spares import SPARE, mend, spare_of, write_both
from ububu_dist.ububu.multilevel.plan import Plan
from ububu_dist.ububu.multilevel.records import Calibration, Readout
from ububu_dist.ububu.multilevel.sizing import PoolSize

SETUP, JOURNAL = "setup", "journal"
SUBFOLDERS = (SETUP, SPARE, RESULTS, DRAWS, CHECKPOINTS, JOURNAL)


class RunDirectory:
    """A stored run. Any process may read it, but only the holder of the lock (`claim`) may write to it."""

    def __init__(self, folder: Folder, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest

    @classmethod
    def open(cls, location: str | os.PathLike[str]) -> "RunDirectory":
        """Open the run at a path or URI. Raises InputError if there is none, and DamagedError if damaged."""
        folder = Folder(location)
        manifest = read_manifest(folder)
        if manifest is None:
            _refuse_batch(folder)
            raise InputError(
                f"{folder.location} holds no run: it has no {MANIFEST}. Check the path, or start one with "
                "`ububu run JOB --out DIR`."
            )
        return cls(folder, manifest)

    @classmethod
    def begin(cls, folder: Folder, manifest: Manifest) -> "RunDirectory":
        """Start a run by writing its manifest. Raises InputError if the folder already holds results."""
        _refuse_batch(folder)
        if any(list_sealed(folder, subfolder) for subfolder in (RESULTS, CHECKPOINTS)):
            raise InputError(
                f"{folder.location} holds results, but no {MANIFEST} that says whose they are. Restore that "
                "file, or choose a new directory."
            )
        write_manifest(folder, manifest)
        return cls(folder, manifest)

    @property
    def setup(self) -> Setup:
        if self.manifest.setup is None:
            raise InputError(
                f"{self.folder.location} has no estimate yet: its set-up has not finished. "
                "`ububu status` says more."
            )
        return self.manifest.setup

    @cached_property
    def plan(self) -> Plan:
        table = self._read(self.setup.plan)
        return decode_plan(table, self.setup.settings, self.manifest.job.seed, self.setup.sizing)

    @cached_property
    def calibration(self) -> Calibration:
        readout = Readout.from_arrays(decode_arrays(self._read(self.setup.readout)))
        return Calibration(readout, self.setup.notices, self.setup.gradient_evaluations, self.setup.notes)

    def geometry_arrays(self) -> dict[str, np.ndarray]:
        return decode_arrays(self._read(self.setup.geometry))

    def results(self) -> Results:
        """The stored results. Each call reads every result file, to check its hash."""
        return Results(self.folder, self.plan, sum(block.size for block in self.setup.layout))

    def damaged_setup(self) -> list[str]:
        return [name for name in self._setup_files if not is_intact(self.folder, name)]

    def restore(self) -> list[str]:
        """Repair the manifest, the set-up files and their spares. Returns the files restored from spares."""
        return list(mend(self.folder, (MANIFEST, *self._setup_files)))

    def update(self, **fields: object) -> None:
        manifest = self.manifest.model_copy(update=fields | {"format": FORMAT})
        write_manifest(self.folder, manifest)
        self.manifest = manifest

    def store_setup(
        self,
        layout: Layout,
        geometry: Mapping[str, np.ndarray],
        calibration: Calibration,
        plan: Plan,
        pool_size: PoolSize | None = None,
        provisional: bool = False,
        in_blocks: bool = False,
    ) -> None:
        """Write the geometry, the readout and the plan, and then the manifest that names their files."""
        contents = _contents(geometry, calibration, plan)
        setup = Setup(
            settings=plan.settings,
            sizing=plan.sizing,
            layout=layout,
            notices=calibration.notices,
            gradient_evaluations=calibration.gradient_evaluations,
            replicates=(plan.settings.replicates,),
            crews=(pool_size,),
            provisional=provisional,
            in_blocks=in_blocks,
            notes=calibration.notes,
            **{role: self._write(role, data) for role, data in contents.items()},
        )
        self.update(setup=setup)
        self.plan, self.calibration = plan, calibration

    def repair_setup(self, geometry: Mapping[str, np.ndarray], calibration: Calibration) -> None:
        """Rewrite damaged set-up files from a repeated set-up. Raises DamagedError if its bytes differ."""
        (first, pool_size), *extensions = self.setup.cuts
        settings = self.setup.settings.changed(replicates=first)
        plan = Plan.draw(settings, self.manifest.job.seed, self.setup.sizing, pool_size)
        for extension in extensions:
            plan = plan.extended(*extension)
        contents = _contents(geometry, calibration, plan)
        remade = {sealed_name(f"{SETUP}/{role}", data): data for role, data in contents.items()}
        for name in self.damaged_setup():
            if name not in remade:
                raise DamagedError(
                    f"{self.folder.path(name)} and its spare are damaged, and it cannot be recomputed: a "
                    "set-up repeats exactly only in the release, and on the kind of machine, that made it. "
                    "Restore it from a copy, or run the job into a new directory."
                )
            set_aside(self.folder, name)
            write_both(self.folder, name, remade[name])

    def extend(self, replicates: int, pool_size: PoolSize | None = None) -> None:
        """Store a plan with `replicates` in total, whose new tasks are sized for `pool_size`."""
        if replicates == self.plan.settings.replicates:
            return
        plan = self.plan.extended(replicates, pool_size)
        changes = {
            "settings": plan.settings,
            "replicates": (*self.setup.replicates, replicates),
            "crews": (*(earlier for _, earlier in self.setup.cuts), pool_size),
            "plan": self._write("plan", encode_plan(plan)),
        }
        self.update(setup=self.setup.model_copy(update=changes))
        self.plan = plan

    def tidy(self) -> None:
        """Delete half-written files, and set-up files that the manifest no longer names."""
        for subfolder in ("", *SUBFOLDERS):
            self.folder.delete_unfinished(subfolder)
        kept = {*self._setup_files, *map(spare_of, self._setup_files)}
        for name in {*list_sealed(self.folder, SETUP), *list_sealed(self.folder, SPARE)} - kept:
            self.folder.delete(name)

    @property
    def _setup_files(self) -> tuple[str, ...]:
        setup = self.manifest.setup
        return () if setup is None else (setup.geometry, setup.readout, setup.plan)

    def _read(self, name: str) -> pa.Table:
        try:
            return read_sealed(self.folder, name)
        except DamagedError:
            if not is_intact(self.folder, spare_of(name)):
                raise
        return read_sealed(self.folder, spare_of(name))

    def _write(self, role: str, content: pa.Buffer) -> str:
        name = sealed_name(f"{SETUP}/{role}", content)
        write_both(self.folder, name, content)
        return name


def _refuse_batch(folder: Folder) -> None:
    if BATCH_MANIFEST in folder.sizes():
        raise InputError(
            f"{folder.location} holds a batch of fits, and not a single run. Give another directory."
        )


def _contents(geometry: Mapping[str, np.ndarray], calibration: Calibration, plan: Plan) -> dict:
    return {
        "geometry": encode_arrays(geometry),
        "readout": encode_arrays(calibration.readout.to_arrays()),
        "plan": encode_plan(plan),
    }
