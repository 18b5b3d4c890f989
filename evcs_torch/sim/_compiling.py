"""`torch.compile`, as the compiled backends use it."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from types import FunctionType
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from evcs_torch.sim._device import in_any_order

COMPILED_BACKENDS = ("compiled", "cuda-graphs")
# On a GPU a small kernel costs more to launch than to run. So Inductor is told to work a value out
# again in place of storing it, and to join kernels even if they share no data.
_FEWER_LAUNCHES = {
    "aggressive_fusion": True,
    "score_fusion_memory_threshold": 0,
    "max_fusion_size": 256,
    "realize_reads_threshold": 16,
    "realize_acc_reads_threshold": 16,
    "realize_opcount_threshold": 100,
}
# Over several slots, that much working out again takes minutes to compile.
_OVER_SEVERAL_SLOTS = {"realize_reads_threshold": 8, "realize_acc_reads_threshold": 12}
# Inductor gathers into a vector by way of the stack, so the widest vectors are not the fastest.
_NO_VECTORS = 1
_VECTOR_BITS = {"AVX2": _NO_VECTORS, "AVX512": 256}


def compiled(
    function: Callable[..., Any],
    backend: str,
    device: torch.device,
    slots: int = 1,
    has_gradients: bool = False,
) -> Callable[..., Any]:
    """Compile `function`, which plays `slots` slots, as one graph that returns new tensors."""
    options: dict[str, Any] = {
        "triton.cudagraphs": backend == "cuda-graphs",
        "assert_indirect_indexing": False,  # every index is made by the step itself
        "deterministic": True,  # or a timing would choose the order of a sum
    }
    options |= _options_for(device, slots, has_gradients)
    if backend != "cuda-graphs":
        whole = torch.compile(_own_copy(function), fullgraph=True, dynamic=False, options=options)
        return _with_gradients_for_all_or_none(whole) if has_gradients else whole

    def stacked(*arguments: Any) -> tuple[list[Tensor], Any]:
        return _stack_alike(function(*arguments))

    graph = torch.compile(_own_copy(stacked), fullgraph=True, dynamic=False, options=options)

    def replay(*arguments: Any) -> Any:
        torch.compiler.cudagraph_mark_step_begin()
        stacks, layout = graph(*arguments)
        return _unstacked([each.clone() for each in stacks], layout)  # the next replay reuses them

    return replay


@cache
def can_compile_for(device: torch.device) -> bool:
    """Try a tiny graph, and warn if it fails. It needs Triton, a C compiler and a recent GPU."""
    try:
        compiled(lambda values: values + 1, "compiled", device)(torch.zeros(1, device=device))
    except Exception as error:
        reason = next(iter(str(error).splitlines()), type(error).__name__)
        warnings.warn(
            f"torch.compile does not work on {device}, so the slower backend 'tensor' takes its "
            f"place. The CPU may then be faster. The cause: {reason}",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    return True


def is_gpu(device: torch.device) -> bool:
    """Whether to compile for few launches. `.ci/check-gpu` makes this true of the CPU."""
    return device.type == "cuda"


def _options_for(device: torch.device, slots: int, has_gradients: bool) -> dict[str, Any]:
    if is_gpu(device):
        return _FEWER_LAUNCHES | (_OVER_SEVERAL_SLOTS if slots > 1 else {})
    bits = _VECTOR_BITS.get(torch.backends.cpu.get_cpu_capability())
    if has_gradients:  # with vectors, Inductor can write a backward pass that is not valid C++
        bits = _NO_VECTORS
    return {"cpp.simdlen": bits} if bits else {}


def _own_copy(function: Any) -> Callable[..., Any]:
    """PyTorch allows eight graphs for each code object, so each caller compiles its own."""
    code, closure = function.__code__.replace(), function.__closure__
    return FunctionType(code, function.__globals__, function.__name__, closure=closure)


def _stack_alike(results: Any) -> tuple[list[Tensor], Any]:
    """Stack the tensors of each shape and type, so that few must be copied out of a graph.

    Also returns `results` with each tensor's place, as `_unstacked` takes it.
    """
    kinds: list[tuple[Any, ...]] = []
    groups: list[list[Tensor]] = []

    def placed(tensor: Tensor) -> int:
        kind = (tensor.dtype, *tensor.shape)
        if kind not in kinds:
            kinds.append(kind)
            groups.append([])
        group = kinds.index(kind)
        groups[group].append(tensor)
        return group

    layout = tree_map_only(Tensor, placed, results)
    return [torch.stack(group) for group in groups], layout


def _unstacked(stacks: list[Tensor], layout: Any) -> Any:
    """Give each group's tensors back in the order in which they were stacked."""
    rows = [iter(stack.unbind()) for stack in stacks]
    # As `data` they are no views to autograd, so changing one in place leaves the others usable.
    return tree_map_only(int, lambda group: next(rows[group]).data, layout)


def _with_gradients_for_all_or_none(graph: Callable[..., Any]) -> Callable[..., Any]:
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
            results = graph(*tree_map_only(torch.Tensor, alike, arguments))
        _backward_in_any_order(results)
        return results

    return call


def _backward_in_any_order(results: Any) -> None:
    """A compiled backward pass must run in the mode of its forward pass, which was `in_any_order`.

    Nothing is lost, since it only scatters each vehicle's gradient to a place of its own.
    """
    nodes = (each.grad_fn for each in tree_leaves(results) if isinstance(each, Tensor))
    node = next((each for each in nodes if each and "Compiled" in each.name()), None)
    if node is not None:
        mode = ExitStack()
        node.register_prehook(lambda _: mode.enter_context(in_any_order()))
        node.register_hook(lambda *_: mode.close())
