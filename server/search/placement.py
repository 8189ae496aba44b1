"""Which worker keeps which shard: even loads, and few moves, since a move means a reload."""

from collections.abc import Collection, Mapping


def place(
    sizes: Mapping[int, int], workers: Collection[str], previous: Mapping[int, str]
) -> dict[int, str]:
    """A worker for each shard number in `sizes`; nothing if there are no workers."""
    if not workers:
        return {}
    placed = {shard: previous[shard] for shard in sizes if previous.get(shard) in workers}
    loads = dict.fromkeys(sorted(workers), 0)
    for shard, worker in placed.items():
        loads[worker] += sizes[shard]
    largest_first = sorted(sizes, key=lambda shard: -sizes[shard])
    for shard in largest_first:
        if shard not in placed:
            placed[shard] = min(loads, key=loads.__getitem__)
            loads[placed[shard]] += sizes[shard]
    for shard in largest_first:
        source, lightest = placed[shard], min(loads, key=loads.__getitem__)
        if loads[source] - loads[lightest] >= 1.5 * sizes[shard]:
            placed[shard] = lightest
            loads[source] -= sizes[shard]
            loads[lightest] += sizes[shard]
    return placed
