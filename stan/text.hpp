// Builds messages from strings and numbers.
#ifndef PYSTANPF_TEXT_HPP
#define PYSTANPF_TEXT_HPP

#include <cmath>
#include <locale>
#include <sstream>
#include <string>
#include <type_traits>

namespace pystanpf {

template <class... Parts>
std::string text(const Parts&... parts) {
  std::ostringstream out;
  out.imbue(std::locale::classic());
  out.precision(8);
  const auto put = [&](const auto& part) {
    if constexpr (std::is_floating_point_v<std::decay_t<decltype(part)>>) {
      if (std::isnan(part)) return void(out << "nan");
      if (std::fabs(part) < 1e16 && part == std::floor(part)) {
        return void(out << static_cast<long long>(part));
      }
    }
    out << part;
  };
  (put(parts), ...);
  return out.str();
}

}  // namespace pystanpf

#endif
