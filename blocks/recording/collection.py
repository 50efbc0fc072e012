"""SigMF collections: the recordings that one lists, as the channels of one."""

import re
from pathlib import PurePosixPath

from blocks.recording.dataset import META, Dataset, base_name
from blocks.recording.store import Archive, Folder
from blocks.recording.streams import Recording
from otfs_dsp import InputError

COLLECTION = ".sigmf-collection"


def load_collection(store: Folder | Archive, name: str) -> Recording:
    """The collection in the file of this name."""
    blob = store.find(name)
    fields = dict(blob.entries()).get("collection") if blob else None
    if not isinstance(fields, dict) or not isinstance(streams := fields.get("core:streams"), list) or not streams:
        raise InputError(f"{name} lists no recordings in core:streams")
    bases, hashes = [], []
    for stream in streams:
        match stream:
            case {"name": str(listed), "hash": digest} | [str(listed), digest, *_]:
                digest = str(digest).lower()
            case {"name": str(listed)} | [str(listed)] | str(listed):
                digest = ""
            case _:
                raise InputError(f"{name} has an entry without a name in core:streams")
        hashes.append(digest if re.fullmatch("[0-9a-f]{128}", digest) else None)
        bases.append(_find(store, name, base_name(listed), hashes[-1]))
    if len(set(bases)) < len(bases):
        raise InputError(f"{name} lists {max(bases, key=bases.count)} twice in core:streams")
    return Recording([Dataset.load(store, base) for base in bases], name.removesuffix(COLLECTION), fields, hashes)


def _find(store: Folder | Archive, collection: str, listed: str, digest: str | None) -> str:
    """Where a listed recording is: beside the collection or below it or, in an archive, in any folder."""
    folder, path = PurePosixPath(collection).parent, PurePosixPath(listed.replace("\\", "/"))
    if not path.is_absolute() and ".." not in path.parts and store.find(f"{folder / path}{META}"):
        return str(folder / path)
    nearest = str(folder / path.name)
    if isinstance(store, Archive):
        found = [entry.removesuffix(META) for entry in store.names if PurePosixPath(entry).name == path.name + META]
        if len(found) > 1:
            raise InputError(f"{collection} lists {listed!r:.80}, and the archive has several of that name")
        return found[0] if found else nearest
    meta = store.find(nearest + META)
    if len(path.parts) > 1 and not (meta and (meta.is_same(store.find(f"{path}{META}")) or meta.sha512() == digest)):
        raise InputError(f"{collection} lists a path, {listed!r:.80}, with no recording there below its own folder")
    return nearest
