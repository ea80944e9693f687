// Maps a setting to its resampler.
#ifndef PYSTANPF_FILTER_SCHEMES_HPP
#define PYSTANPF_FILTER_SCHEMES_HPP

#include <memory>

#include "../resample/continuous.hpp"
#include "../resample/gumbel.hpp"
#include "../resample/moments.hpp"
#include "../resample/ordered.hpp"
#include "../resample/soft.hpp"
#include "../resample/transport.hpp"
#include "settings.hpp"

namespace pystanpf {

inline std::unique_ptr<Resampler> make_resampler(const Settings& s, const Shape& shape) {
  switch (s.resampling) {
    case Resampling::moments:
      return std::make_unique<Moments>(shape);
    case Resampling::ordered:
      return std::make_unique<Ordered>(shape);
    case Resampling::systematic:
      return std::make_unique<Systematic>(shape);
    case Resampling::multinomial:
      return std::make_unique<Multinomial>(shape);
    case Resampling::continuous:
      return std::make_unique<Continuous>(shape);
    case Resampling::soft:
      return std::make_unique<Soft>(shape, s.soft_alpha);
    case Resampling::gumbel:
      return std::make_unique<Gumbel>(shape, s.gumbel_temperature);
    case Resampling::transport:
      return std::make_unique<Transport>(shape, s.transport_epsilon, s.transport_iterations);
  }
  throw std::logic_error("unknown resampler");
}

}  // namespace pystanpf

#endif
