"""What a Linux block device's name says of it."""

import re

from oplaws.facts import DeviceFacts

DISKS = "disks"  # what a logical device is part of: the physical ones already count its work

_PARTITION = re.compile(
    r"((?:[shv]d|xvd|dasd|emcpower)[a-z]+)\d+|((?:nvme|mmcblk|md|loop|nbd|rbd|pmem|cciss)\S*\d)p\d+|(.+)-part\d+"
)
_NUMBERED = re.compile(r"dev(\d+)-(\d+)")  # sar without -p gives the major and minor numbers
_PERSISTENT = re.compile(r"(ata|scsi|wwn|nvme|virtio|pci|usb|google)-.*")  # names under /dev/disk
_LOGICAL = re.compile(r"(md|loop|bcache|drbd)\d+|md_.+|mpath.+|emcpower[a-z]+|.+-.+")  # dm-0 and vg-lv too
_SCSI_MAJORS = {8, *range(65, 72), *range(128, 136)}
_SCSI_MINORS = 16  # a disk and its partitions
_LOGICAL_MAJORS = {7, 9, 147}  # loop, md and drbd
_DYNAMIC_MAJORS = range(234, 255)

_UNNAMED = (
    "A name like dev253-0 does not tell a logical volume from a disk, so busy times summed over devices may "
    "count some work twice. Run sar with -p to get the devices' names."
)


def disk_facts(name: str, host: str | None, resolution: float) -> DeviceFacts:
    """One server, as busy time is time with any request outstanding. A group's name begins with a space."""
    return DeviceFacts(name.strip(), host, "disk", 1, part_of=_whole(name), resolution=resolution)


def disk_notes(names: list[str]) -> tuple[str, ...]:
    """What these names leave in doubt."""
    numbered = filter(None, map(_NUMBERED.fullmatch, names))
    return (_UNNAMED,) if any(int(match[1]) in _DYNAMIC_MAJORS for match in numbered) else ()


def _whole(name: str) -> str | None:
    if name.startswith(" "):
        return DISKS
    if numbered := _NUMBERED.fullmatch(name):
        major, minor = map(int, numbered.groups())
        if major in _SCSI_MAJORS and minor % _SCSI_MINORS:
            return f"dev{major}-{minor - minor % _SCSI_MINORS}"
        return DISKS if major in _LOGICAL_MAJORS else None
    if partition := _PARTITION.fullmatch(name):
        return next(filter(None, partition.groups()))
    return DISKS if _LOGICAL.fullmatch(name) and not _PERSISTENT.fullmatch(name) else None
