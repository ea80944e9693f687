// The little that the filter knows of the observations.
#ifndef PYSTANPF_FILTER_SERIES_HPP
#define PYSTANPF_FILTER_SERIES_HPP

#include <algorithm>
#include <cstring>
#include <string>

#include "../draw/random.hpp"
#include "../kernel/argument.hpp"
#include "../text.hpp"

namespace pystanpf {

class Series {
 public:
  explicit Series(const Argument& y)
      : y_(y), width_(steps() ? Index(y.values.size()) / steps() : y.dims.size() == 1) {}

  Index steps() const { return y_.dims[0]; }

  Index width() const { return width_; }

  // False if y_t is wholly NaN.
  bool observed(Index t) const {
    return width_ == 0 || *at(t) == *at(t) ||
           std::any_of(at(t), at(t) + width_, [](double v) { return v == v; });
  }

  // Goes into the noise's key, so that series which share a seed get independent noise. With
  // the same noise, the product of their likelihood estimates would be biased.
  std::uint64_t fingerprint() const {
    std::uint64_t hash = 0;
    for (std::size_t i = 0; i < y_.values.size(); ++i) {
      const double v = y_.values[i] + 0.0;  // Makes -0 into 0.
      std::uint64_t bits;
      std::memcpy(&bits, &v, sizeof bits);
      if (v == v) hash += scramble(bits + (i + 1) * kGolden);
    }
    return hash;
  }

  std::string describe(Index t) const {
    if (y_.dims.size() == 1) return text("y[", t, "] = ", *at(t));
    std::string shown;
    for (Index k = 0; k < std::min<Index>(width_, 8); ++k) shown += text(k ? ", " : "", at(t)[k]);
    return text("y[", t, "] = [", shown, width_ > 8 ? ", ...]" : "]");
  }

  // The first NaN in an observation that is only partly missing, counted from 1, or else 0.
  Index missing_component(Index t) const {
    const double* nan = std::find_if(at(t), at(t) + width_, [](double v) { return v != v; });
    return nan != at(t) + width_ && observed(t) ? nan - at(t) + 1 : 0;
  }

 private:
  const double* at(Index t) const { return y_.values.data() + (t - 1) * width_; }

  const Argument& y_;
  Index width_;
};

}  // namespace pystanpf

#endif
