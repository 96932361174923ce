"""Trades: Metropolis moves on pairs of kernels, with the allocations summed out.

Given allocations, overlapping kernels exchange observations a few at a time, and take O(n)
sweeps to merge or part. A trade does it in one step.

A node is *heavy* if it expects a few observations or more, and *light* otherwise. A trade changes
a *guest* kernel freely, and a *host* absorbs the change, so that the pair keeps its total weight
and its heavy members keep their joint mean and variance. Every node always exists, so the
dimension never changes.
"""
