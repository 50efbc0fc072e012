"""From whichever of its file names the user gave to the recordings meant."""

import os
from pathlib import Path, PurePosixPath

from blocks.recording.dataset import META, Dataset, base_name
from blocks.recording.reader import Recording
from blocks.recording.store import Archive, Folder
from otfs_dsp import InputError, Link

COLLECTION = ".sigmf-collection"
_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")


def open_recordings(
    path: str | os.PathLike[str], *, member: str | None = None, datatype: str | None = None, link: Link | None = None
) -> list[Recording]:
    """The recordings at `path`: one, unless it is an archive of several and `member` does not pick one.

    With a `datatype`, the file is raw IQ with no metadata, the antennas of `link` interleaved.
    """
    path = Path(path)
    folder, name = Folder(path.parent), path.name
    if datatype:
        if name.endswith((META, COLLECTION, *_ARCHIVES)):
            raise InputError(f"{path} is SigMF and names its own datatype; only a raw file needs one")
        if (data := folder.find(name)) is None:
            raise InputError(f"{path}: no such file")
        channels = link.antennas if link else 1
        return [Recording([Dataset(name, {"core:datatype": datatype, "core:num_channels": channels}, [], data)])]
    base = base_name(name)
    named = [name] if name.endswith((COLLECTION, *_ARCHIVES)) else []
    others = [base + suffix for suffix in (META, COLLECTION, *_ARCHIVES)] + [path.stem + META] * bool(folder.find(name))
    blob = next(filter(None, map(folder.find, named + others)), None)
    if blob is None:
        if folder.find(name):
            raise InputError(f"{path} has no {base}{META} beside it; if it is raw IQ, give its datatype")
        raise InputError(f"{path}: no such recording")
    if blob.name.endswith(_ARCHIVES):
        return _archived(Archive(blob.path), blob.name, member)
    if member:
        raise InputError(f"{path} is not an archive, so it has no member {member!r}")
    if blob.name.endswith(COLLECTION):
        return [_collection(folder, blob.name)]
    dataset = Dataset.load(folder, blob.name.removesuffix(META))
    owner = PurePosixPath(str(dataset.fields.get("core:collection", ""))).name.removesuffix(COLLECTION) + COLLECTION
    return [_collection(folder, owner) if dataset.channels == 1 and folder.find(owner) else Recording([dataset])]


def _archived(archive: Archive, name: str, member: str | None) -> list[Recording]:
    visible = [entry for entry in archive.names if not PurePosixPath(entry).name.startswith("._")]  # macOS's sidecars
    bases = [entry.removesuffix(META) for entry in visible if entry.endswith(META)]
    collections = [entry for entry in visible if entry.endswith(COLLECTION)]
    if collections and not member:
        return [_collection(archive, collections[0])]
    chosen = [base for base in bases if not member or member.removesuffix(META) in (base, PurePosixPath(base).name)]
    if not chosen:
        held = f"no recording {member!r}, only {', '.join(bases):.300}" if bases else "no SigMF recording"
        raise InputError(f"{name} holds {held}")
    return [Recording([Dataset.load(archive, base)]) for base in chosen]


def _collection(store: Folder | Archive, name: str) -> Recording:
    """The streams that a collection lists, as the channels of one recording."""
    blob = store.find(name)
    collection = dict(blob.entries()).get("collection") if blob else None
    streams = collection.get("core:streams") if isinstance(collection, dict) else None
    if not isinstance(streams, list) or not streams:
        raise InputError(f"{name} lists no recordings in core:streams")
    datasets = []
    for stream in streams:
        match stream:
            case {"name": str(listed)} | [str(listed), *_] | str(listed):
                base = PurePosixPath(listed).name.removesuffix(META)
            case _:
                raise InputError(f"{name} has an entry without a name in core:streams")
        datasets.append(Dataset.load(store, _beside(store, name, base)))
    return Recording(datasets, name.removesuffix(COLLECTION))


def _beside(store: Folder | Archive, collection: str, base: str) -> str:
    """Where a listed recording is: next to the collection or, in an archive, in any folder."""
    nearest = str(PurePosixPath(collection).parent / base)
    if isinstance(store, Folder) or store.find(nearest + META):
        return nearest
    return next((entry.removesuffix(META) for entry in store.names if entry.endswith(f"/{base}{META}")), nearest)
