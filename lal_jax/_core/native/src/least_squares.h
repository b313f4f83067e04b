// Least squares and ridge paths for float32 data, in float64 and in three passes over the rows: for the
// means, the products, and the residuals. least_squares/_kernel.py says what comes out.
#pragma once

#include "basis.h"
#include "margins.h"
#include "threads.h"

namespace lal {

// What comes out beside each residual. Leverages are for a fit, whose one penalty is 0.
enum class Beside : Size { kLeverages, kModifiedMargins, kTightMargins };

struct Settings {
  Size n, d, penalties;
  bool intercept;
  Beside beside;
  double noise, summing;  // relative rounding errors, as the reference allows for them
};

struct Design {
  const float* x;
  const bool* used;  // may be null
};

// One y for a design, with its penalties and its results.
struct Response {
  const float *y, *penalties;
  float *coef, *residuals, *beside, *leverage_errors, *traces, *relative_sizes, *sizes;
  std::int32_t* rank;
};

// It remembers its last design, which is so factored only once for all its responses.
class Solver {
  static constexpr Size kTall = 4, kAcross = 2 * kWide, kMostChunks = 32;

 public:
  std::vector<Response> responses;

  void solve(const Pool& pool, const Settings& settings, Design design) {
    is_new_ = design.x != design_.x || design.used != design_.used;
    pool_ = &pool, settings_ = settings, design_ = design, d_ = settings.d;
    width_ = round_up(d_ + responses.size(), 8);
    find_means();
    find_products();
    if (is_new_) {
      basis_.find(products_.data(), width_, d_, centre_.data(), count_, settings.noise, is_path());
      solved_ = responses[0];
    }
    find_coefficients();
    Size work = is_path() ? 4 * penalties_.size() + d_ : responses.size() + d_ / 2;
    for_each(divide_up(settings.n, kBlock), kBlock * (d_ + 4) * work / 4,
             [&](Table& room, Size block) { finish_block(room, block * kBlock); });
  }

 private:
  bool is_path() const { return settings_.beside != Beside::kLeverages; }
  bool is_used(Size row) const { return row < settings_.n && (!design_.used || design_.used[row]); }

  template <class Task>
  void for_each(Size count, Size cost, Task task) {
    if (pool_->threads > 1) return parallel_for<Table>(*pool_, count, cost, task);
    for (Size i = 0; i < count; ++i) task(room_, i);
  }

  // Sums what add(block, its rows, totals) adds to a table. A block's rows are x, each y, and then zeros.
  // The chunks do not depend on the threads, so neither does the rounding.
  template <class Add>
  void add_up(Table& totals, Size size, Size cost_of_a_row, Add add) {
    Size n = settings_.n, blocks = divide_up(n, kBlock), chunks = min(kMostChunks, divide_up(blocks, 16));
    totals.assign(chunks * size, 0);
    for_each(chunks, (cost_of_a_row + width_) * n / chunks, [&](Table& room, Size chunk) {
      room.assign(kBlock * width_, 0);
      for (Size block = chunk * blocks / chunks; block < (chunk + 1) * blocks / chunks; ++block) {
        Size first = block * kBlock, count = min(kBlock, n - first);
        for (Size i = 0; i < count; ++i) read_row(first + i, room.data() + i * width_);
        add(room.data(), count, totals.data() + chunk * size);
      }
    });
    for (Size chunk = 1; chunk < chunks; ++chunk) add_multiple(totals.data(), 1, &totals[chunk * size], size);
  }

  void read_row(Size row, double* __restrict target) const {
    if (!is_used(row)) return std::fill(target, target + width_, 0);
    const float* source = design_.x + row * d_;
    const double* centre = centre_.data();
    Size j = 0;
    for (; j + kWide <= d_; j += kWide) store(target + j, load_widened(source + j) - load(centre + j));
    for (; j < d_; ++j) target[j] = source[j] - centre[j];
    for (const Response& response : responses) target[j] = response.y[row] - centre[j], ++j;
  }

  void find_means() {
    Size n = settings_.n;
    count_ = design_.used ? std::count(design_.used, design_.used + n, true) : n;
    centre_.assign(width_, 0);
    add_up(means_, 2 * width_, width_, [&](const double* block, Size count, double* totals) {
      for (Size j = 0; j < width_; j += kAcross) {
        Doubles sums[4] = {};
        for (Size i = 0; i < count; ++i)
          for (Size v = 0; v < 2; ++v) {
            Doubles values = load(block + i * width_ + j + v * kWide);
            sums[v] += values, sums[2 + v] += max(values, -values);
          }
        for (Size t = 0; t < 4; ++t) add_to(totals + t / 2 * width_ + j + t % 2 * kWide, sums[t]);
      }
    });
    for (Size j = 0; j < 2 * width_; ++j) means_[j] /= max<Size>(count_, 1);
    if (settings_.intercept) centre_.assign(means_.begin(), means_.begin() + width_);
  }

  double size_of(Size column) const { return means_[width_ + column]; }

  // The upper triangle of X'X unless it is known, and X'y beside it.
  void find_products() {
    Size last = d_ + responses.size();
    add_up(products_, round_up(d_, kTall) * width_, d_ * width_ / 8,
           [&](const double* block, Size count, double* totals) {
             for (Size i = 0; i < d_; i += kTall)
               for (Size j = (is_new_ ? i : d_) / kAcross * kAcross; j < last; j += kAcross) {
                 auto tile = product<kTall, 2>({block + i, 1, width_}, block + j, width_, count);
#pragma GCC unroll 8
                 for (Size t = 0; t < 2 * kTall; ++t)
                   add_to(totals + (i + t / 2) * width_ + j + t % 2 * kWide, tile[t]);
               }
           });
  }

  void find_coefficients() {
    Size rank = basis_.rank, width = basis_.width, all = responses.size() * settings_.penalties;
    directions_.resize(all * (rank + settings_.intercept)), penalties_.resize(all);
    coef_.assign(all * width, 0), products_with_y_.assign(width, 0), targets_.resize(rank);
    for (Size r = 0; r < Size(responses.size()); ++r) {
      for (Size j = 0; j < d_; ++j) products_with_y_[j] = products_[basis_.columns[j] * width_ + d_ + r];
      for (Size k = 0; k < rank; ++k)
        targets_[k] = dot(&basis_.to_basis[k * width], products_with_y_.data(), width);
      for (Size l = 0; l < settings_.penalties; ++l) apply_penalty(r, l);
      for (Size j = 0; j <= d_; ++j) responses[r].sizes[j] = size_of(j < d_ ? j : d_ + r);
      *responses[r].rank = rank + (settings_.intercept && count_ > 0);
    }
  }

  void apply_penalty(Size r, Size l) {
    const Response& response = responses[r];
    Size rank = basis_.rank, width = basis_.width, place = r * settings_.penalties + l;
    Direction* directions = directions_.data() + place * (rank + settings_.intercept);
    double penalty = response.penalties[l], one_row = 1.0 / max<Size>(count_, 1),
           *coef = &coef_[place * width];
    double trace = settings_.intercept, condition = settings_.intercept, floor = rank < d_ ? one_row : 0;
    for (Size k = 0; k < rank; ++k) {
      double whole = 1 / (basis_.eigenvalues[k] + penalty), kept = basis_.eigenvalues[k] * whole;
      directions[k] = {kept, penalty * whole * one_row, kept * targets_[k]};
      add_multiple(coef, directions[k].fitted, &basis_.to_coef[k * width], width);
      trace += kept, condition += kept * basis_.conditions[k], floor = max(floor, directions[k].share);
    }
    if (settings_.intercept) directions[rank] = {1, 0, 0};
    double dropped = basis_.doubtful > 0 ? basis_.doubtful / penalty : 0;
    double error = std::sqrt(FLT_EPSILON * FLT_EPSILON * condition + dropped);
    penalties_[place] = {directions, rank + settings_.intercept, floor, 1 + 4 * error + settings_.summing};
    response.leverage_errors[l] = error, response.traces[l] = trace;

    float* out = response.coef + l * (d_ + settings_.intercept);
    double offset = centre_[d_ + r];
    for (Size j = 0; j < d_; ++j)
      out[basis_.columns[j]] = coef[j], offset -= centre_[basis_.columns[j]] * coef[j];
    if (settings_.intercept) out[d_] = offset;
  }

  // Here a vector holds several rows. `room` has x, its coordinates in the basis, and three more rows.
  void finish_block(Table& room, Size first) {
    Size count = min(kBlock, settings_.n - first), padded = round_up(count, 4 * kWide);
    Size directions = is_path() ? round_up(basis_.rank + 1, kTall) : 0;
    room.resize((d_ + directions + 3) * kPitch);
    double *x = room.data(), *coordinates = x + d_ * kPitch, *relative = coordinates + directions * kPitch;
    double *y = relative + kPitch, *leverages = y + kPitch;
    read_columns(first, padded, x, relative);
    if (is_path()) {
      rotate(x, padded, coordinates);
    } else if (is_new_) {
      find_leverages(x, padded, leverages);
      copy_narrowed(leverages, count, solved_.beside + first);
    }
    auto margins = settings_.beside == Beside::kTightMargins ? tight_margins : modified_margins;
    for (Size r = 0; r < Size(responses.size()); ++r) {
      const Response& response = responses[r];
      copy_narrowed(relative, count, response.relative_sizes + first);
      read_response(first, count, r, y);
      if (is_path()) {
        for (Size l = 0, start = first; l < settings_.penalties; ++l, start += settings_.n)
          margins(penalties_[r * settings_.penalties + l],
                  {coordinates, y, count, response.residuals + start, response.beside + start});
      } else {
        subtract_fit(x, padded, &coef_[r * basis_.width], y);
        copy_narrowed(y, count, response.residuals + first);
        if (response.beside != solved_.beside)
          std::copy_n(solved_.beside + first, count, response.beside + first);
      }
    }
  }

  // The centred columns in the basis's order, and each row's largest entry for the size of its column.
  void read_columns(Size first, Size count, double* x, double* relative) const {
    std::fill_n(relative, count, 0);
    const float* rows[kBlock];
    Doubles keep[kBlock / kWide];
    bool is_whole = true;
    for (Size i = 0; i < count; ++i) {
      bool used = is_used(first + i);
      rows[i] = design_.x + (used ? first + i : first) * d_, keep[i / kWide][i % kWide] = used;
      is_whole &= used;
    }
    for (Size j = 0; j < d_; ++j, x += kPitch) {
      Size column = basis_.columns[j];
      double centre = centre_[column], unit = size_of(column) > 0 ? 1 / size_of(column) : 1;
      for (Size i = 0; i < count; i += kWide) {
        Floats narrow;
#pragma GCC unroll 4
        for (Size lane = 0; lane < kWide; ++lane) narrow[lane] = rows[i + lane][column];
        Doubles values = __builtin_convertvector(narrow, Doubles), centred = values - centre;
        if (!is_whole) {
          auto used = keep[i / kWide] > 0;
          values = used ? values : Doubles{}, centred = used ? centred : Doubles{};
        }
        store(x + i, centred);
        store(relative + i, max(load(relative + i), max(values, -values) * unit));
      }
    }
  }

  void read_response(Size first, Size count, Size r, double* y) const {
    const float* source = responses[r].y + first;
    double centre = centre_[d_ + r];
    for (Size i = 0; i < count; ++i) y[i] = source[i] - centre;
    std::fill(y + count, y + kBlock, 0);
    if (design_.used)
      for (Size i = 0; i < count; ++i) y[i] = design_.used[first + i] ? y[i] : 0;
  }

  double intercept_leverage() const { return double(settings_.intercept) / max<Size>(count_, 1); }

  // A fit's basis is a triangle, since it is not diagonalised.
  void find_leverages(const double* x, Size count, double* leverages) const {
    std::fill_n(leverages, count, intercept_leverage());
    for (Size i = 0; i < count; i += kAcross)
      for (Size k = 0; k < basis_.rank; k += kTall) {
        Strided map{&basis_.to_basis[k * basis_.width], basis_.width, 1};
        auto tile = product<kTall, 2>(map, x + i, kPitch, min(k + kTall, basis_.rank));
        Doubles squares[2] = {};
#pragma GCC unroll 8
        for (Size t = 0; t < 2 * kTall; ++t) squares[t % 2] += tile[t] * tile[t];
        add_to(leverages + i, squares[0]), add_to(leverages + i + kWide, squares[1]);
      }
  }

  // The intercept's direction comes last.
  void rotate(const double* x, Size count, double* coordinates) const {
    for (Size i = 0; i < count; i += kAcross)
      for (Size k = 0; k < basis_.rank; k += kTall) {
        Strided map{&basis_.to_basis[k * basis_.width], basis_.width, 1};
        auto tile = product<kTall, 2>(map, x + i, kPitch, basis_.rank);
#pragma GCC unroll 8
        for (Size t = 0; t < 2 * kTall; ++t)
          store(coordinates + (k + t / 2) * kPitch + i + t % 2 * kWide, tile[t]);
      }
    std::fill_n(coordinates + basis_.rank * kPitch, count, std::sqrt(intercept_leverage()));
  }

  void subtract_fit(const double* x, Size count, const double* coef, double* y) const {
    for (Size i = 0; i < count; i += 4 * kWide) {
      auto fit = product<1, 4>({coef, 0, 1}, x + i, kPitch, d_);
#pragma GCC unroll 4
      for (Size v = 0; v < 4; ++v) add_to(y + i + v * kWide, -fit[v]);
    }
  }

  const Pool* pool_;
  Settings settings_;
  Design design_{};
  Response solved_;  // the design's first, whose leverages serve the others
  bool is_new_;
  Size d_, width_, count_;
  Basis basis_;
  Table room_, centre_, means_, products_, products_with_y_, targets_, coef_;
  std::vector<Direction> directions_;
  std::vector<Penalty> penalties_;
};

// design(i) is the i-th of so many designs, and response(i, j) the j-th of its `each` responses.
template <class GetDesign, class GetResponse>
void least_squares(const Pool& pool, Settings settings, Size designs, Size each, GetDesign design,
                   GetResponse response) {
  constexpr Size kFitsAtOnce = 64;
  Size group = divide_up(kFitsAtOnce, settings.penalties), groups = divide_up(each, group);
  auto task = [&](const Pool& own, Solver& solver, Size index) {
    Size i = index / groups, first = index % groups * group;
    solver.responses.clear();
    for (Size j = first; j < min(first + group, each); ++j) solver.responses.push_back(response(i, j));
    solver.solve(own, settings, design(i));
  };
  Size tasks = designs * groups, fits = min(group, each) * settings.penalties;
  if (tasks >= 2 * pool.threads) {
    Pool alone{1, nullptr};
    Size cost = settings.n * (settings.d + 4) * (settings.d / 4 + 4 + fits);
    parallel_for<Solver>(pool, tasks, cost, [&](Solver& solver, Size index) { task(alone, solver, index); });
  } else {
    Solver solver{};
    for (Size index = 0; index < tasks; ++index) task(pool, solver, index);
  }
}

}  // namespace lal
