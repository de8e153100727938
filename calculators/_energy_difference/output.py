"""The file from which a killed run goes on."""

from __future__ import annotations

from collections.abc import Sequence

from ase import Atoms

from qmcforce.calculators._energy_difference.reaction import Participant
from qmcforce.calculators._energy_difference.record import SpeciesRecord
from qmcforce.errors import InputError
from qmcforce.runtime.files import PathLike
from qmcforce.settings import Settings, affecting
from qmcforce.store.tree import Tree


def as_contents(species: Sequence[Participant], records: Sequence[SpeciesRecord], settings: Settings) -> Tree:
    entries = [
        {
            "name": own.name,
            "weight": own.weight,
            "charge": own.charge,
            "spin": own.spin,
            "atoms": {
                "numbers": own.atoms.numbers,
                "positions": own.atoms.positions,
                "cell": own.atoms.cell.array,
                "pbc": own.atoms.pbc,
            },
            "record": record.to_tree(),
        }
        for own, record in zip(species, records, strict=True)
    ]
    return {"settings": settings.as_dict(), "species": entries}


def stored_records(
    contents: Tree, species: Sequence[Participant], settings: Settings, path: PathLike
) -> list[SpeciesRecord]:
    """Refuses a file of another reaction, or with other settings. A seed that is left out is the file's."""
    entries, stored = contents["species"], contents["settings"]
    if len(entries) != len(species) or not all(
        entry["weight"] == own.weight and own.is_same(Atoms(**entry["atoms"]), entry["charge"], entry["spin"])
        for entry, own in zip(entries, species, strict=True)
    ):
        names = ", ".join(entry["name"] for entry in entries)
        raise InputError(
            f"{path} was written for other structures, charges or spins, or another order of them ({names})"
        )
    # There are no forces, and the default estimator was once stored by its name.
    free = affecting("pace") | {"force_estimator"} | ({"seed"} if settings.seed is None else set())
    # A setting that came after the file was written had its default then.
    stored = Settings().as_dict() | stored
    for name, value in settings.as_dict().items():
        if name not in free and stored[name] != value:
            raise InputError(f"{path} was written with {name}={stored[name]!r}, not {value!r}")
    return [SpeciesRecord.from_tree(entry["record"]) for entry in entries]
