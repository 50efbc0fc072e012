"""From the file names that the user gave to the recordings meant. A file is known by its content, not by its name."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from blocks.files.shipped import find_shipped
from blocks.recording import arrays
from blocks.recording.collection import COLLECTION, load_collection
from blocks.recording.dataset import DATA, META, Dataset, base_name
from blocks.recording.datatypes import SampleType
from blocks.recording.gnuradio_file import DETACHED, load_gnuradio
from blocks.recording.hdf5 import hdf5_variables
from blocks.recording.headers import Header
from blocks.recording.matlab import matlab_variables
from blocks.recording.store import Archive, Blob, Folder
from blocks.recording.streams import Recording
from blocks.recording.tuning import name_rate
from blocks.recording.wav import load_wav
from otfs_dsp import InputError, Link

_ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_PACKED = (Header.TAR, Header.ZIP, Header.COMPRESSED)

Name = str | os.PathLike[str]


def open_recordings(
    paths: Name | Sequence[Name],
    *,
    member: str | None = None,
    datatype: str | None = None,
    link: Link | None = None,
    join: bool = False,
) -> list[Recording]:
    """The recordings at `paths`: one, unless it is an archive of several and `member` does not pick one.

    Several files are the channels of one recording, or with `join` a recording each. With a `datatype`, a file that has
    no known header is raw IQ: one antenna if it is one of the channels, and otherwise those of `link` interleaved.
    """
    files = [find_shipped(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not files:
        raise InputError("no recording was named")
    if len(files) == 1 or join:
        channels = link.antennas if link else 1
        recordings = [recording for path in files for recording in _open(path, member, datatype, channels, alone=True)]
    else:
        recordings = [_side_by_side(files, member, datatype)]
    names = [str(path) for path in files]
    if names == sorted(names) != sorted(names, key=_as_people_count):
        recordings[0].datasets[0].cautions.append("the files are taken in the order given, in which 10 comes before 2")
    return recordings


def _side_by_side(files: Sequence[Path], member: str | None, datatype: str | None) -> Recording:
    """The recording whose channels are in these files."""
    datasets: list[Dataset] = []
    for path in files:
        recording, *others = _open(path, member, datatype, 1, alone=False)
        if others:
            raise InputError(f"{path} holds several recordings; pick one as the member")
        for dataset in recording.datasets:
            if dataset.data and any(dataset.data.is_same(earlier.data) for earlier in datasets):
                raise InputError(f"{path} is named twice; name each antenna's recording once")
            datasets.append(dataset)
    return Recording(datasets, f"{files[0].name} to {files[-1].name}")


def _open(path: Path, member: str | None, datatype: str | None, channels: int, alone: bool) -> list[Recording]:
    """The recordings that one name stands for. `channels` is for a file that does not say; `alone`, of no others."""
    folder = Folder(path.parent)
    name = path.name
    is_sigmf = name.endswith((META, COLLECTION, *_ARCHIVES))
    blob = folder.find(name)
    header = blob.header() if blob else None
    if datatype and (header is Header.SIGMF or (is_sigmf and header in (None, *_PACKED))):
        raise InputError(f"{path} is SigMF and names its own datatype; only a raw file needs one")
    if blob and header in _PACKED:
        return _packed(blob, header, member, datatype)
    described = None if datatype else _described(folder, path, blob, header, member, alone)
    if described:
        return described
    if blob is None:
        raise InputError(_absent(path, folder.instead(name), datatype))
    dataset = _self_described(folder, blob, header, member, datatype, channels)
    if dataset:
        return [_despite(datatype, dataset)]
    if not datatype:
        raise InputError(f"{path} has no {base_name(name)}{META} beside it; if it is raw IQ, give its datatype")
    _refuse_member(path, member)
    fields = {"core:datatype": datatype, "core:num_channels": channels, "core:sample_rate": name_rate(name)}
    return [Recording([Dataset(name, fields, [], blob)])]


def _absent(path: Path, instead: str | None, datatype: str | None) -> str:
    """Why there is no file at `path`, given what is there `instead`."""
    if instead == "a folder":
        return f"{path} is a folder; name a recording in it, or a file for each antenna"
    if instead == "a pipe" or str(path) == "-":
        return f"{path} is a pipe, and a replay needs a file; `otfs receive` reads pipes"
    if instead:
        return f"{path} is {instead}, not a file"
    return f"{path}: no such {'file' if datatype else 'recording'}"


def _described(
    folder: Folder, path: Path, blob: Blob | None, header: Header | None, member: str | None, alone: bool
) -> list[Recording] | None:
    """The SigMF recording, collection or archive that has this file or this base name, if there is one."""
    name = path.name
    base = base_name(name)
    names = [base + suffix for suffix in (META, COLLECTION, *_ARCHIVES)]
    if blob:
        names = [name, *names] if name.endswith((COLLECTION, *_ARCHIVES)) else [*names, path.stem + META]
    found = next(filter(None, map(folder.find, names)), None)
    if found is None:
        return None
    if found.name.endswith(META):
        return _by_metadata(folder, found, path, blob, header, member, alone)
    if header and found.name != name:
        return None
    if not found.name.endswith(COLLECTION):
        return None if header else _archived(Archive(found.path), found.name, member)
    _refuse_member(path, member)
    return [load_collection(folder, found.name)]


def _by_metadata(
    folder: Folder, meta: Blob, path: Path, blob: Blob | None, header: Header | None, member: str | None, alone: bool
) -> list[Recording] | None:
    """The recording that `meta` describes, or the collection that it is one antenna of.

    None if the file at `path` has nothing to do with it, and only shares its name.
    """
    dataset = Dataset.load(folder, meta.name.removesuffix(META))
    is_other_file = blob and path.name == base_name(path.name) and not blob.is_same(dataset.data)
    if is_other_file:
        if header:
            return None
        if dataset.data or dataset.fields.get("core:dataset"):
            return [Recording([dataset])] if meta.name == path.name + META else None
        dataset.data = blob  # its own data file is missing, so this is it under another suffix
    _refuse_member(path, member)
    owner = PurePosixPath(str(dataset.fields.get("core:collection", ""))).name.removesuffix(COLLECTION) + COLLECTION
    is_part = alone and dataset.channels == 1 and folder.find(owner)
    return [load_collection(folder, owner) if is_part else Recording([dataset])]


def _self_described(
    folder: Folder, blob: Blob, header: Header | None, member: str | None, datatype: str | None, channels: int
) -> Dataset | None:
    """The dataset in a file that has a header, at its start or in a file beside it."""
    if header is Header.NUMPY:
        return arrays.load_array(blob, header, [arrays.numpy_variable(blob)], member)
    if header is Header.MATLAB:
        return arrays.load_array(blob, header, matlab_variables(blob), member)
    if header is Header.HDF5:
        is_matlab = blob.read(0, 6) == b"MATLAB"
        return arrays.load_array(blob, Header.MATLAB if is_matlab else header, hdf5_variables(blob, is_matlab), member)
    _refuse_member(blob.path, member)
    if header is Header.WAV:
        return load_wav(blob)
    if header is Header.GNU_RADIO:
        data = folder.find(blob.name.removesuffix(DETACHED)) if blob.name.endswith(DETACHED) else blob
        if data is None:
            raise InputError(f"{blob.name} is a detached {header} header, and the data file beside it is missing")
        return load_gnuradio(data, None if data is blob else blob, datatype, channels)
    if header is Header.SIGMF:
        raise InputError(f"{blob.name} is {header}; name it BASE{META}, with its samples in BASE{DATA}")
    if header is Header.OCTAVE:
        raise InputError(f"{blob.name} is in Octave's own format, which cannot be replayed; save it with -v7 or -hdf5")
    if header:
        raise InputError(f"{blob.name} is a {header} file, which cannot be replayed; convert it to SigMF or raw IQ")
    detached = folder.find(blob.name + DETACHED)
    if detached and detached.header() is Header.GNU_RADIO:
        return load_gnuradio(blob, detached, datatype, channels)
    return None


def _despite(datatype: str | None, dataset: Dataset) -> Recording:
    """The recording of a file that has a header, with a caution if the user gave another datatype."""
    with suppress(InputError):
        if not datatype or SampleType.named(datatype) == dataset.sample_type:
            return Recording([dataset])
    dataset.cautions.append(f"{dataset.name} has a header ({dataset.container}), so the datatype {datatype} is ignored")
    return Recording([dataset])


def _packed(blob: Blob, header: Header | None, member: str | None, datatype: str | None) -> list[Recording]:
    """The recordings in a tar or zip file, which may be NumPy's `.npz`."""
    try:
        archive = Archive(blob.path)
    except InputError as error:
        if blob.name.endswith(_ARCHIVES):
            raise
        raise InputError(f"{error}; if it is a {header} file of samples, unpack it first") from None
    is_sigmf = any(name.endswith(META) for name in archive.names)
    variables = [] if is_sigmf else arrays.zipped_variables(archive)
    if variables:
        return [_despite(datatype, arrays.load_array(blob, Header.NUMPY, variables, member))]
    recordings = _archived(archive, blob.name, member)
    if datatype:
        raise InputError(f"{blob.name} is SigMF and names its own datatype; only a raw file needs one")
    return recordings


def _archived(archive: Archive, name: str, member: str | None) -> list[Recording]:
    """The collections in an archive, or else its recordings; or the one that is the `member`."""
    visible = [entry for entry in archive.names if not PurePosixPath(entry).name.startswith("._")]  # macOS's sidecars
    bases = [entry.removesuffix(META) for entry in visible if entry.endswith(META)]
    collections = [entry for entry in visible if entry.endswith(COLLECTION)]
    if collections and not member:
        return [load_collection(archive, collection) for collection in collections]
    chosen = [base for base in bases if not member or member.removesuffix(META) in (base, PurePosixPath(base).name)]
    if not chosen:
        held = f"no recording {member!r}, only {', '.join(bases):.300}" if bases else "no SigMF recording"
        raise InputError(f"{name} holds {held}")
    return [Recording([Dataset.load(archive, base)]) for base in chosen]


def _refuse_member(path: Path, member: str | None) -> None:
    if member:
        raise InputError(f"{path} is not an archive, so it has no member {member!r}")


def _as_people_count(name: str) -> str:
    """A key that sorts rx2 before rx10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
