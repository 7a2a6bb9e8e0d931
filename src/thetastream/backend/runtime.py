"""What compiled code has for each thread: the table of the model's functions, and spare arrays.

A model function makes and drops some thirty arrays at each call, and the C library takes about as
long to find each as a loop takes to fill it. So Numba's functions for memory are replaced by these.
They keep an array that is dropped for the next that has its size, until the entry point returns.
They also count references without a lock, since no two threads share an array's count.
"""

import ctypes
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import intrinsic

_REPLACED = {
    "NRT_incref": "thetastream_hold",
    "NRT_decref": "thetastream_release",
    "NRT_MemInfo_alloc_aligned": "thetastream_allocate",
}
# Arrays start on a cache line of 64 bytes, which the widest vectors would otherwise straddle. Those
# below 512 bytes are not kept, since the C library is quick with them, nor are those above 4 MB.
_SOURCE = """
; Numba's count of references, destructor, its argument, data, size and allocator
%Memory = type { i64, ptr, ptr, ptr, i64, ptr }
%Thread = type { ptr, i64, [32 x ptr] }  ; the table, and the spare arrays with their number

@thetastream_key = external global i8
declare ptr @PyThread_tss_get(ptr)
declare i32 @PyThread_tss_set(ptr, ptr)
declare ptr @calloc(i64, i64)
declare ptr @NRT_MemInfo_alloc_aligned(i64, i32)
declare void @NRT_MemInfo_call_dtor(ptr)

define ptr @thetastream_thread() {
  %thread = call ptr @PyThread_tss_get(ptr @thetastream_key)
  %is_new = icmp eq ptr %thread, null
  br i1 %is_new, label %new, label %known
known:
  ret ptr %thread
new:
  %made = call ptr @calloc(i64 34, i64 8)
  call i32 @PyThread_tss_set(ptr @thetastream_key, ptr %made)
  ret ptr %made
}

define ptr @thetastream_allocate(i64 %size, i32 %alignment) {
  %is_small = icmp ult i64 %size, 512
  br i1 %is_small, label %fresh, label %large
large:
  %thread = call ptr @thetastream_thread()
  %number = getelementptr %Thread, ptr %thread, i32 0, i32 1
  %n = load i64, ptr %number
  br label %search
search:
  %left = phi i64 [ %n, %large ], [ %i, %try ]
  %is_over = icmp eq i64 %left, 0
  br i1 %is_over, label %fresh, label %try
try:
  %i = sub i64 %left, 1
  %slot = getelementptr %Thread, ptr %thread, i32 0, i32 2, i64 %i
  %spare = load ptr, ptr %slot
  %its_size = getelementptr %Memory, ptr %spare, i32 0, i32 4
  %has = load i64, ptr %its_size
  %fits = icmp eq i64 %has, %size
  br i1 %fits, label %take, label %search
take:
  %last = sub i64 %n, 1
  %last_slot = getelementptr %Thread, ptr %thread, i32 0, i32 2, i64 %last
  %moved = load ptr, ptr %last_slot
  store ptr %moved, ptr %slot
  store i64 %last, ptr %number
  store i64 1, ptr %spare
  ret ptr %spare
fresh:
  %memory = tail call ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 64)
  ret ptr %memory
}

define void @thetastream_hold(ptr %memory) {
  %is_none = icmp eq ptr %memory, null
  br i1 %is_none, label %done, label %count
count:
  %before = load i64, ptr %memory
  %after = add i64 %before, 1
  store i64 %after, ptr %memory
  br label %done
done:
  ret void
}

define void @thetastream_release(ptr %memory) {
  %is_none = icmp eq ptr %memory, null
  br i1 %is_none, label %done, label %count
count:
  %before = load i64, ptr %memory
  %after = sub i64 %before, 1
  store i64 %after, ptr %memory
  %is_last = icmp eq i64 %after, 0
  br i1 %is_last, label %dropped, label %done
dropped:
  %fields = load %Memory, ptr %memory
  %destructor = extractvalue %Memory %fields, 1
  %size = extractvalue %Memory %fields, 4
  %is_plain = icmp eq ptr %destructor, null
  %excess = sub i64 %size, 512
  %is_in_range = icmp ult i64 %excess, 4194304
  %is_useful = and i1 %is_plain, %is_in_range
  br i1 %is_useful, label %useful, label %free
useful:
  %thread = call ptr @thetastream_thread()
  %number = getelementptr %Thread, ptr %thread, i32 0, i32 1
  %n = load i64, ptr %number
  %has_room = icmp ult i64 %n, 32
  br i1 %has_room, label %keep, label %full
keep:
  %slot = getelementptr %Thread, ptr %thread, i32 0, i32 2, i64 %n
  store ptr %memory, ptr %slot
  %more = add i64 %n, 1
  store i64 %more, ptr %number
  ret void
full:  ; of sizes that may not come again
  call void @thetastream_free_spares()
  br label %free
free:
  tail call void @NRT_MemInfo_call_dtor(ptr %memory)
  ret void
done:
  ret void
}

define void @thetastream_free_spares() {
start:
  %thread = call ptr @thetastream_thread()
  %number = getelementptr %Thread, ptr %thread, i32 0, i32 1
  %n = load i64, ptr %number
  store i64 0, ptr %number
  br label %next
next:
  %left = phi i64 [ %n, %start ], [ %i, %free ]
  %is_over = icmp eq i64 %left, 0
  br i1 %is_over, label %done, label %free
free:
  %i = sub i64 %left, 1
  %slot = getelementptr %Thread, ptr %thread, i32 0, i32 2, i64 %i
  %spare = load ptr, ptr %slot
  call void @NRT_MemInfo_call_dtor(ptr %spare)
  br label %next
done:
  ret void
}
"""


def add_object(contents: bytes) -> Any:
    """Hand an object file to Numba's engine, and return the engine."""
    rtsys.initialize(cpu_target.target_context)
    engine = cpu_target.target_context.codegen()._engine._ee
    engine.add_object_file(llvm.ObjectFileRef.from_data(contents))
    engine.finalize_object()
    return engine


@global_compiler_lock  # type: ignore[untyped-decorator]
def _install() -> None:
    key = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_tss_alloc", ctypes.pythonapi))()
    create = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
    if not key or create(("PyThread_tss_create", ctypes.pythonapi))(key):
        raise MemoryError("Python has no storage left for each thread.")
    llvm.add_symbol("thetastream_key", key)
    module, generator = llvm.parse_assembly(_SOURCE), cpu_target.target_context.codegen()
    module.triple, module.data_layout = llvm.get_process_triple(), generator._data_layout
    add_object(generator._tm.emit_object(module))


_install()


def replace_numbas(module: Any) -> None:
    """Make an optimised module call these. Numba's optimiser has needed to know its own names."""
    for function in module.functions:
        if function.name in _REPLACED:
            function.name = _REPLACED[function.name]
            if not function.is_declaration:
                function.linkage = llvm.Linkage.available_externally


def table_place(builder: Any) -> Any:
    """Write the code that finds where this thread keeps the address of its table."""
    kind = ir.FunctionType(cgutils.intp_t.as_pointer(), [])
    thread = cgutils.get_or_insert_function(builder.module, kind, "thetastream_thread")
    return builder.call(thread, [])


@intrinsic  # type: ignore[untyped-decorator]
def free_spares(typing_context: Any) -> Any:
    """Give this thread's spare arrays back to the C library."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(ir.VoidType(), []), "thetastream_free_spares"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])
        return context.get_dummy_value()

    return types.none(), build
