// The entry points: XLA's foreign function interface, and plain C for NumPy's arrays.
#include <thread>

#include "batch.h"
#include "density.h"
#include "least_squares.h"
#include "neighbors.h"
#include "random.h"
#include "xla/ffi/api/ffi.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

namespace {

using namespace lal;
namespace ffi = xla::ffi;
using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;
using std::int32_t, std::int64_t;

template <class T>
T* data(In array) {
  return static_cast<T*>(array.untyped_data());
}

Size length(In array) { return array.dimensions().back(); }
Size rows(In array) { return array.element_count() / length(array); }

template <class T>
Cloud<T> cloud(In array) {
  return {data<T>(array), rows(array), length(array)};
}

// Calls work(pool, T{}), where T is Narrow or Wide as the array's elements have 4 or 8 bytes.
template <class Narrow = float, class Wide = double, class Work>
ffi::Error run(ffi::ThreadPool threads, In array, Work work) {
  try {
    Pool pool{threads.num_threads(), [&](auto help) { threads.Schedule(std::move(help)); }};
    if (array.element_count() > 0)
      ffi::ByteWidth(array.element_type()) == 4 ? work(pool, Narrow{}) : work(pool, Wide{});
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "Out of memory in a CPU kernel of lal_jax.");
  }
}

ffi::Error Sort(ffi::ThreadPool threads, In values, Out out) {
  auto work = [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    sort_rows(pool, data<T>(values), rows(values), length(values), data<T>(*out));
  };
  bool floats = values.element_type() == ffi::F32 || values.element_type() == ffi::F64;
  return floats ? run(threads, values, work) : run<int32_t, int64_t>(threads, values, work);
}

ffi::Error Argsort(ffi::ThreadPool threads, In keys, Out out) {
  return run<int32_t, int64_t>(threads, keys, [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    argsort_rows(pool, data<T>(keys), rows(keys), length(keys), data<T>(*out));
  });
}

ffi::Error Select(ffi::ThreadPool threads, In values, In indices, Out out) {
  return run(threads, values, [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    select_rows(pool, data<T>(values), rows(values), length(values), data<int32_t>(indices), length(indices),
                data<T>(*out));
  });
}

ffi::Error Nearest(ffi::ThreadPool threads, In queries, In points, In indices, Out out) {
  return run(threads, queries, [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    nearest(pool, cloud<T>(queries), cloud<T>(points), data<int32_t>(indices), length(indices),
            data<T>(*out));
  });
}

ffi::Error NeighborCounts(ffi::ThreadPool threads, In queries, In points, In nearer, In farther, Out own,
                          Out counts, int64_t k, double room) {
  return run(threads, queries, [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    neighbor_counts<T>(pool, cloud<T>(queries), cloud<T>(points), data<T>(nearer), data<T>(farther), k, room,
                       data<T>(*own), data<int32_t>(*counts));
  });
}

ffi::Error LogSums(ffi::ThreadPool threads, In queries, In points, In scale, In skip, Out out, bool compact) {
  return run(threads, queries, [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    log_sums(pool, cloud<T>(queries), cloud<T>(points), data<T>(scale), data<int32_t>(skip), compact,
             data<T>(*out));
  });
}

ffi::Error ConformalCounts(ffi::ThreadPool threads, In queries, In points, In scale, In scores, In sure,
                           Out out, bool compact, double constant, double slope) {
  return run(threads, queries, [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    conformal_counts<T>(pool, cloud<T>(queries), cloud<T>(points), data<T>(scale), data<T>(scores),
                        data<T>(sure), {T(constant), T(slope), compact}, data<int32_t>(*out));
  });
}

// `used` is empty if there is no mask. The arrays' leading axes broadcast, and those of `rank` are all of
// them.
ffi::Error Solve(ffi::ThreadPool threads, In x, In y, In used, In penalties, Out coef, Out residuals,
                 Out beside, Out leverage_errors, Out traces, Out relative_sizes, Out sizes, Out rank,
                 bool intercept, int64_t kind, double noise, double summing) {
  return run(threads, *rank, [&](const Pool& pool, auto) {
    size_t axes = rank->dimensions().size();
    auto leading = [&](In array) {
      return Shape(array.dimensions().begin(), array.dimensions().begin() + axes);
    };
    Shape all = leading(*rank), of_x = leading(x), of_y = leading(y), of_used = leading(used);
    Shape of_penalties = leading(penalties);
    std::vector<bool> moves_design(axes);
    for (size_t axis = 0; axis < axes; ++axis) moves_design[axis] = of_x[axis] > 1 || of_used[axis] > 1;
    Batch batch(all, moves_design);

    Size n = length(y), d = length(x), count = length(*traces);
    auto design = [&](Size i) {
      const bool* mask = length(used) ? data<bool>(used) + batch.place(of_used, i, 0) * n : nullptr;
      return Design{data<float>(x) + batch.place(of_x, i, 0) * n * d, mask};
    };
    auto response = [&](Size i, Size j) {
      Size place = batch.place(all, i, j);
      auto own = [&](Out& array, Size size) { return data<float>(*array) + place * size; };
      return Response{data<float>(y) + batch.place(of_y, i, j) * n,
                      data<float>(penalties) + batch.place(of_penalties, i, j) * count,
                      own(coef, count * (d + intercept)),
                      own(residuals, count * n),
                      own(beside, count * n),
                      own(leverage_errors, count),
                      own(traces, count),
                      own(relative_sizes, n),
                      own(sizes, d + 1),
                      data<int32_t>(*rank) + place};
    };
    Settings settings{n, d, count, intercept, Beside(kind), noise, summing};
    least_squares(pool, settings, batch.outer, batch.inner, design, response);
  });
}

ffi::Error RandomWords(ffi::ThreadPool threads, In seeds, Out out, int64_t stream) {
  return run(threads, *out, [&](const Pool& pool, auto) {
    random_words(pool, data<Word>(seeds), rows(seeds), stream, length(*out), data<Word>(*out));
  });
}

ffi::Error ResampledSums(ffi::ThreadPool threads, In seeds, In values, Out out, bool replace) {
  return run(threads, values, [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    auto sums = replace ? resampled_sums<T> : subset_sums<T>;
    sums(pool, data<Word>(seeds), rows(seeds), data<T>(values), length(values), data<T>(*out));
  });
}

auto taking_one() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<In>(); }
auto taking_two() { return taking_one().Arg<In>(); }
auto taking_four() { return taking_two().Arg<In>().Arg<In>(); }

template <class Binding>
auto giving_four(Binding binding) {
  return std::move(binding).template Ret<In>().template Ret<In>().template Ret<In>().template Ret<In>();
}

// For the plain entry points, which have no pool of XLA's. False means that memory ran out.
template <class Work>
bool run_on_host(Size threads, Size item_size, Work work) {
  try {
    Pool pool{threads, [](auto help) { std::thread(std::move(help)).detach(); }};
    item_size == 4 ? work(pool, float{}) : work(pool, double{});
    return true;
  } catch (const std::bad_alloc&) {
    return false;
  }
}

}  // namespace

#define HANDLER(name, function, binding)                     \
  EXPORT XLA_FFI_Error* name(XLA_FFI_CallFrame* call_frame); \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(name, function, binding)

HANDLER(lal_sort, Sort, taking_one().Ret<In>());
HANDLER(lal_argsort, Argsort, taking_one().Ret<In>());
HANDLER(lal_select, Select, taking_two().Ret<In>());
HANDLER(lal_nearest, Nearest, taking_two().Arg<In>().Ret<In>());
HANDLER(lal_neighbor_counts, NeighborCounts,
        taking_four().Ret<In>().Ret<In>().Attr<int64_t>("k").Attr<double>("room"));
HANDLER(lal_log_sums, LogSums, taking_four().Ret<In>().Attr<bool>("compact"));
HANDLER(
    lal_conformal_counts, ConformalCounts,
    taking_four().Arg<In>().Ret<In>().Attr<bool>("compact").Attr<double>("constant").Attr<double>("slope"));
HANDLER(lal_least_squares, Solve,
        giving_four(giving_four(taking_four()))
            .Attr<bool>("intercept")
            .Attr<int64_t>("kind")
            .Attr<double>("noise")
            .Attr<double>("summing"));
HANDLER(lal_random_words, RandomWords, taking_one().Ret<In>().Attr<int64_t>("stream"));
HANDLER(lal_resampled_sums, ResampledSums, taking_two().Ret<In>().Attr<bool>("replace"));

EXPORT bool lal_host_sort(Size threads, Size item_size, Size rows, Size n, void* values, void* out) {
  return run_on_host(threads, item_size, [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    sort_rows(pool, static_cast<T*>(values), rows, n, static_cast<T*>(out));
  });
}

EXPORT bool lal_host_select(Size threads, Size item_size, Size rows, Size n, void* values, void* out,
                            int32_t* indices, Size count) {
  return run_on_host(threads, item_size, [&](const Pool& pool, auto zero) {
    using T = decltype(zero);
    select_rows(pool, static_cast<T*>(values), rows, n, indices, count, static_cast<T*>(out));
  });
}

// Asked of the baseline build. The AVX2 build also uses the instructions that every such processor came with.
EXPORT bool lal_has_avx2() {
#ifdef __x86_64__
  unsigned a = 1, b, c, d;
  __asm__("cpuid" : "+a"(a), "=b"(b), "=c"(c), "=d"(d));
  constexpr unsigned kFmaPopcntXsaveAvx = 1 << 12 | 1 << 23 | 1 << 27 | 1 << 28;
  if ((c & kFmaPopcntXsaveAvx) != kFmaPopcntXsaveAvx) return false;
  __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
  if ((a & 6) != 6) return false;  // the system does not save the wide registers
  a = 7, c = 0;
  __asm__("cpuid" : "+a"(a), "=b"(b), "+c"(c), "=d"(d));
  return b >> 5 & 1;
#else
  return false;
#endif
}
