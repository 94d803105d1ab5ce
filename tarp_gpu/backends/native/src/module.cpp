// The kernels as a Python module, which build.py compiles once for each vector width.
// A call checks every array's dtype and layout, and then runs without the interpreter's lock.

#include <Python.h>

#include <deque>
#include <tuple>

#include "calls.h"
#include "draws.h"
#include "lists.h"
#include "mixture.h"
#include "products.h"
#include "ridge.h"
#include "rows.h"
#include "scans.h"
#include "solves.h"

namespace {

struct PythonError {};  // an exception is already set

// Reads Python objects into a kernel's parameters, and holds their buffers until the call ends.
class Arguments {
public:
    ~Arguments() {
        for (Py_buffer& view : views) PyBuffer_Release(&view);
    }

    template <typename... Fields>
    void unpack(PyObject* tuple, Fields&... fields) {
        require(PyTuple_Check(tuple) && PyTuple_Size(tuple) == sizeof...(fields), "wrong number of arguments");
        Py_ssize_t i = 0;
        (read(PyTuple_GetItem(tuple, i++), fields), ...);
    }

private:
    std::deque<Py_buffer> views;

    template <typename T>
    static bool holds(const Py_buffer& view) {
        const char* codes = std::is_floating_point_v<T> ? "fd" : std::is_signed_v<T> ? "bilq" : "BILQ";
        const char* format = view.format + std::strspn(view.format, "@=<");
        return view.itemsize == sizeof(T) && std::strlen(format) == 1 && std::strchr(codes, *format);
    }

    const Py_buffer& open(PyObject* object, int dimensions, bool writable, Index* shape, Index* strides) {
        Py_buffer& view = views.emplace_back();
        if (PyObject_GetBuffer(object, &view, writable ? PyBUF_RECORDS : PyBUF_RECORDS_RO)) throw PythonError();
        require(view.ndim == dimensions && view.itemsize > 0, "an array has the wrong number of dimensions");
        require(!view.len || reinterpret_cast<Index>(view.buf) % view.itemsize == 0, "an array is not aligned");
        for (int axis = 0; axis < dimensions; ++axis) {
            shape[axis] = view.shape[axis];
            strides[axis] = view.strides[axis] / view.itemsize;
            require(shape[axis] < 2 || view.strides[axis] % view.itemsize == 0, "an array is not aligned");
        }
        return view;
    }

    template <typename T, int N>
    void read(PyObject* object, Array<T, N>& array) {
        const Py_buffer& view = open(object, N, !std::is_const_v<T>, array.shape, array.strides);
        require(holds<T>(view), "an array has the wrong dtype");
        require(!view.len || array.shape[N - 1] < 2 || array.strides[N - 1] == 1,
                "an array's last axis is not contiguous");
        array.data = static_cast<T*>(view.buf);
    }

    void read(PyObject* object, Block& block, bool writable = false) {
        const Py_buffer& view = open(object, 2, writable, block.shape, block.strides);
        require(holds<double>(view) || holds<float>(view) || holds<std::int8_t>(view),
                "an array has the wrong dtype");
        block.type = view.itemsize == 8 ? Block::FLOAT64 : view.itemsize == 4 ? Block::FLOAT32 : Block::INT8;
        block.data = view.buf;
    }

    void read(PyObject* object, Index& value) {
        value = PyLong_AsLongLong(object);
        if (PyErr_Occurred()) throw PythonError();
    }

    void read(PyObject* object, bool& value) {
        require(PyBool_Check(object), "a flag is not a bool");
        value = object == Py_True;
    }

    template <typename T>
    void read(PyObject* list, std::vector<T>& items) {
        require(PyList_Check(list), "a list is missing");
        items.resize(PyList_Size(list));
        for (std::size_t i = 0; i < items.size(); ++i) read(PyList_GetItem(list, i), items[i]);
    }

    void read(PyObject* o, WritableBlock& block) { read(o, block, true); }
    void read(PyObject* o, PackedCalls& c) { unpack(o, c.codes, c.rows); }
    void read(PyObject* o, Screens& s) { unpack(o, s.rows, s.peaks, s.powers, s.counts, s.keys); }
    void read(PyObject* o, Tile& t) { unpack(o, t.values, t.gaps, t.columns, t.mean, t.weight); }
    void read(PyObject* o, Replicates& r) { unpack(o, r.folds, r.slots, r.dims, r.keys, r.thresholds, r.gains); }
    void read(PyObject* o, Partition& p) {
        unpack(o, p.folds, p.rows, p.edges, p.probes, p.counts, p.totals, p.uses, p.mixing, p.covariates);
    }
};

// The call that this thread is in.
struct Call {
    PyObject* on_checkpoint;
    PyThreadState* suspended;
    Index operations;
};
thread_local Call current;

void set_error(std::exception_ptr error) {
    try {
        std::rethrow_exception(error);
    } catch (const PythonError&) {
    } catch (const NotPositiveDefinite&) {
        PyErr_SetString(PyExc_ArithmeticError, "Matrix is not positive definite");
    } catch (const std::invalid_argument& mistake) {
        PyErr_Format(PyExc_TypeError, "A compiled kernel was called wrongly: %s.", mistake.what());
    } catch (const std::exception&) {
        PyErr_NoMemory();
    }
}

template <typename Work>
std::exception_ptr attempt(Work work) {
    try {
        work();
        return nullptr;
    } catch (const PythonError&) {
        return std::current_exception();
    } catch (const NotPositiveDefinite&) {
        return std::current_exception();
    } catch (const std::exception&) {  // not `...`, which would catch the end of a daemon thread
        return std::current_exception();
    }
}

template <typename Result, typename... Parameters>
PyObject* call(Result (*kernel)(Parameters...), PyObject* given) {
    PyObject *on_checkpoint, *tuple;
    if (!PyArg_UnpackTuple(given, "kernel", 2, 2, &on_checkpoint, &tuple)) return nullptr;
    Arguments arguments;
    std::tuple<Parameters...> values;
    Index result = 0;
    std::exception_ptr error =
        attempt([&] { std::apply([&](auto&... each) { arguments.unpack(tuple, each...); }, values); });
    if (!error) {
        const Call outer = std::exchange(current, {on_checkpoint, PyEval_SaveThread(), 0});
        error = attempt([&] {
            if constexpr (std::is_void_v<Result>) std::apply(kernel, values);
            else result = std::apply(kernel, values);
        });
        PyEval_RestoreThread(std::exchange(current, outer).suspended);
    }
    if (!error) return PyLong_FromLongLong(result);
    set_error(error);
    return nullptr;
}

// The widest build that this processor and its operating system can run.
PyObject* widest(PyObject*, PyObject*) {
#if defined(__x86_64__)
#define HAS __builtin_cpu_supports
    if (HAS("avx2") && HAS("fma") && HAS("bmi") && HAS("bmi2")) {
        const bool wide = HAS("avx512f") && HAS("avx512dq") && HAS("avx512vl") && HAS("avx512bw");
        return PyUnicode_FromString(wide ? "avx512" : "avx2");
    }
#endif
    return PyUnicode_FromString("portable");
}

#define KERNEL(name, kernel) \
    {name, [](PyObject*, PyObject* given) { return call(kernel, given); }, METH_VARARGS, nullptr}

PyMethodDef functions[] = {
    KERNEL("measure", measure),
    KERNEL("measure_packed", measure_packed),
    KERNEL("draw", draw),
    KERNEL("gather", gather),
    KERNEL("decode", decode),
    KERNEL("standardise", standardise),
    KERNEL("project_float64", project<double>),
    KERNEL("project_float32", project<float>),
    KERNEL("back_project", back_project),
    KERNEL("gram", gram),
    KERNEL("list_gram", list_gram),
    KERNEL("list_products", products_of_lists),
    KERNEL("list_sums", list_sums),
    KERNEL("call_dots", call_dots),
    KERNEL("call_sums", call_sums),
    KERNEL("walk", walk),
    KERNEL("fourth_moments", fourth_moments),
    KERNEL("multiply_block", multiply_block),
    KERNEL("regress", regress),
    KERNEL("forecast", forecast),
    KERNEL("normal_equations", normal_equations),
    KERNEL("residual_grams", residual_grams),
    KERNEL("ridge", ridge),
    KERNEL("cholesky", cholesky),
    KERNEL("solve_triangular", solve_triangular),
    {"widest", widest, METH_NOARGS, nullptr},
    {},
};

#define TEXT_OF(token) #token
#define TEXT(macro) TEXT_OF(macro)
#define JOINED(a, b) a##b
#define INITIALISER(name) JOINED(PyInit_, name)

PyModuleDef definition = {PyModuleDef_HEAD_INIT, TEXT(MODULE), nullptr, -1, functions, {}, {}, {}, {}};

}  // namespace

void checkpoint(Index operations) {
    Call& call = current;
    if ((call.operations += operations) < (1 << 26)) return;
    call.operations = 0;
    PyEval_RestoreThread(call.suspended);
    PyObject* result = PyErr_CheckSignals() ? nullptr : PyObject_CallNoArgs(call.on_checkpoint);
    Py_XDECREF(result);
    call.suspended = PyEval_SaveThread();
    if (!result) throw PythonError();
}

PyMODINIT_FUNC INITIALISER(MODULE)() {
    PyObject* module = PyModule_Create(&definition);
    if (module && PyModule_AddStringConstant(module, "fingerprint", TEXT(FINGERPRINT))) Py_CLEAR(module);
    return module;
}
