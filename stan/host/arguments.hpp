#ifndef PYSTANPF_HOST_ARGUMENTS_HPP
#define PYSTANPF_HOST_ARGUMENTS_HPP

#include <limits>
#include <ostream>
#include <string>
#include <vector>

namespace pystanpf::host {

/**
 * One node in the tree of command-line arguments that cmdstanpy speaks.
 *
 * A group (`adapt`) only scopes its children. A choice (`algorithm=hmc`) selects one of its
 * children, each a group. Every other kind holds a value.
 */
struct Argument {
  enum class Kind { kGroup, kChoice, kText, kFlag, kInteger, kReal };

  std::string name;
  Kind kind = Kind::kGroup;
  std::string value = {};
  std::vector<Argument> children = {};
  double lower = -std::numeric_limits<double>::infinity();
  double upper = std::numeric_limits<double>::infinity();
  bool lower_closed = true;  // An integer may equal `upper`, and a real may not.
  bool given = false;

  const Argument& operator[](const std::string& child) const;
  Argument& operator[](const std::string& child);
  const Argument& selected() const { return (*this)[value]; }

  bool flag() const { return value == "true"; }
  int integer() const { return std::stoi(value); }
  double real() const { return std::stod(value); }

  /** Checks and stores a value. Throws `std::invalid_argument` with the argument's name. */
  void assign(const std::string& text);
};

/** Every argument that the host supports, at its default. */
Argument default_arguments();

/** Throws `std::invalid_argument`, naming the first word that is unsupported or out of range. */
Argument parse_arguments(const std::vector<std::string>& words);

/** Writes the arguments in force as indented `name = value` lines, each after `prefix`. */
void write_lines(const Argument& group, const std::string& prefix, std::ostream& out);

/** Writes the arguments in force as a JSON object. */
void write_json(const Argument& group, std::ostream& out);

}  // namespace pystanpf::host

#endif
