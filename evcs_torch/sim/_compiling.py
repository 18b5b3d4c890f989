"""`torch.compile`, as the compiled backends use it."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

COMPILED_BACKENDS = ("compiled", "cuda-graphs")


def compiled(function: Callable[..., Any], backend: str) -> Callable[..., Any]:
    """`function` as one graph of fixed shapes, whose results are new tensors.

    PyTorch allows eight graphs for each code object, so this compiles a copy of the code.
    """
    copy = FunctionType(function.__code__.replace(), function.__globals__, function.__name__)
    options: dict[str, Any] = {
        "triton.cudagraphs": backend == "cuda-graphs",
        "assert_indirect_indexing": False,  # every index is made by the step itself
    }
    if torch.backends.cpu.get_cpu_capability() == "AVX2":
        options["cpp.simdlen"] = 1  # there Inductor loads vectors of integers through the stack
    graph = torch.compile(copy, fullgraph=True, dynamic=False, options=options)
    if backend != "cuda-graphs":
        return graph

    def replay(*arguments: Any) -> Any:
        torch.compiler.cudagraph_mark_step_begin()
        results = graph(*arguments)  # the next replay writes over them
        return tree_map(lambda each: each if each is None else each.clone(), results)

    return replay


def with_gradients_for_all_or_none(graph: Callable[..., Any]) -> Callable[..., Any]:
    """Call `graph` in only two ways, since each other mix of inputs would compile it again."""

    def call(*arguments: Any) -> Any:
        is_wanted = any(getattr(each, "requires_grad", False) for each in tree_leaves(arguments))
        is_tracked = is_wanted and torch.is_grad_enabled()

        def alike(tensor: torch.Tensor) -> torch.Tensor:
            wanted = is_tracked and tensor.is_floating_point()
            return (
                tensor if tensor.requires_grad == wanted else tensor.detach().requires_grad_(wanted)
            )

        with torch.set_grad_enabled(is_tracked):
            return graph(*tree_map_only(torch.Tensor, alike, arguments))

    return call
