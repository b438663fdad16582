"""The labels of a series under their usual names, with the workload and the machine that they imply."""

import re
from collections.abc import Iterable
from functools import cache

from oplaws.readers.metrics.presets import POD_OWNER, REPLICASET_OWNER
from oplaws.readers.metrics.selectors import EXPORTED, Labels

_REPLICA = re.compile(r"(__|(prometheus|prom|thanos|receive|rule|ha|vmagent|agent)_)?replica(__)?|prometheus")
_SYNONYMS = {
    "pod": ("kubernetes_pod_name", "k8s_pod_name", "pod_name"),
    "namespace": ("kubernetes_namespace", "k8s_namespace_name"),
    "container": ("container_name",),
    "cluster": ("k8s_cluster_name",),
}
_HASH = "[bcdfghjklmnpqrstvwxz2456789]"  # Kubernetes draws suffixes from these, so that they spell no words
_POD_SUFFIX = re.compile(rf"(-{_HASH}{{6,10}}|-[0-9a-f]{{8,10}})-[a-z0-9]{{5}}$|-{_HASH}{{5}}$|-\d+$")
_OWNER_SUFFIXES = {"ReplicaSet": re.compile(r"-[a-z0-9]{5,10}$"), "Job": re.compile(r"-\d{8,}$")}
_NO_OWNER = ("", "<none>", "Node")
_LOOPBACK = ("127.0.0.1", "[::1]", "0.0.0.0")


@cache
def is_replica(label: str) -> bool:
    """Whether a label says which of several servers scraped a series, and nothing about the series."""
    return bool(_REPLICA.fullmatch(label))


def normalised(labels: Labels) -> dict[str, str]:
    """A metric's own label takes the place of the target's that pushed it aside."""
    usual = dict(labels)
    for label, value in labels.items():
        if label.startswith(EXPORTED):
            usual[label.removeprefix(EXPORTED)] = value
    for label, synonyms in _SYNONYMS.items():
        if label not in usual and (synonym := next(filter(None, map(labels.get, synonyms)), None)):
            usual[label] = synonym
    if machine := re.sub(r":\d+$", "", usual.get("instance", "")):
        usual.setdefault("machine", "localhost" if machine in _LOOPBACK else machine)
    return usual


class Workloads:
    """Which Deployment, StatefulSet, DaemonSet or CronJob each pod belongs to."""

    def __init__(self, every: Iterable[Labels]) -> None:
        self._pods: dict[tuple[str, ...], tuple[str, str]] = {}
        self._replica_sets: dict[tuple[str, ...], str] = {}
        for labels in every:
            kind, owner = labels.get("owner_kind", ""), labels.get("owner_name", "")
            if kind in _NO_OWNER or not owner:
                continue
            if POD_OWNER.selects(labels):
                self._pods[_place(labels, labels.get("pod", ""))] = kind, owner
            elif REPLICASET_OWNER.selects(labels):
                self._replica_sets[_place(labels, labels.get("replicaset", ""))] = owner

    def of(self, labels: Labels) -> str:
        """By kube-state-metrics, or else by the pod's name. It is empty outside Kubernetes."""
        pod = labels.get("pod", "")
        if _place(labels, pod) not in self._pods:
            return _POD_SUFFIX.sub("", pod, count=1) or pod
        kind, owner = self._pods[_place(labels, pod)]
        if kind == "ReplicaSet" and _place(labels, owner) in self._replica_sets:
            return self._replica_sets[_place(labels, owner)]
        return _OWNER_SUFFIXES[kind].sub("", owner) if kind in _OWNER_SUFFIXES else owner


def _place(labels: Labels, name: str) -> tuple[str, ...]:
    return labels.get("cluster", ""), labels.get("namespace", ""), name
