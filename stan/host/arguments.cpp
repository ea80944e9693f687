#include "host/arguments.hpp"

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <sstream>
#include <stdexcept>
#include <utility>

namespace pystanpf::host {
namespace {

using Kind = Argument::Kind;

Argument* find_child(Argument& parent, const std::string& name) {
  for (Argument& child : parent.children) {
    if (child.name == name) return &child;
  }
  return nullptr;
}

std::string child_names(const Argument& parent) {
  std::string names;
  for (const Argument& child : parent.children) names += (names.empty() ? "" : ", ") + child.name;
  return names;
}

/** The number in `text`, in a form that JSON accepts, or "" if it is not one that `arg` takes. */
std::string checked_number(const Argument& arg, const std::string& text) {
  char* end = nullptr;
  const double x = std::strtod(text.c_str(), &end);
  if (text.empty() || *end != '\0') return "";
  if (arg.kind == Kind::kInteger) {
    const bool valid = x == std::floor(x) && x >= arg.lower && x <= arg.upper;
    return valid ? std::to_string(static_cast<long long>(x)) : "";
  }
  if (!(x >= arg.lower && x < arg.upper) || (x == arg.lower && !arg.lower_closed)) return "";
  char digits[32];
  for (int precision = 15; precision <= 17; ++precision) {
    std::snprintf(digits, sizeof digits, "%.*g", precision, x);
    if (std::strtod(digits, nullptr) == x) break;
  }
  return digits;
}

std::string describe_range(const Argument& arg) {
  std::ostringstream range;
  range.precision(10);
  if (arg.kind == Kind::kInteger) {
    range << "an integer from " << arg.lower << " to " << arg.upper;
  } else {
    range << "a number in " << (arg.lower_closed ? '[' : '(') << arg.lower << ", " << arg.upper
          << ')';
  }
  return range.str();
}

/** Applies `word` if `scopes.back()` knows it, and enters the scope that the word opens. */
bool apply_word(const std::string& word, std::vector<Argument*>& scopes) {
  const size_t equals = word.find('=');
  const bool bare = equals == std::string::npos;
  const std::string name = word.substr(0, equals);
  Argument* match = find_child(*scopes.back(), name);
  if (match != nullptr) {
    if (bare != (match->kind == Kind::kGroup)) {
      throw std::invalid_argument("argument '" + name + (bare ? "' needs a" : "' takes no") +
                                  " value");
    }
    if (!bare) match->assign(word.substr(equals + 1));
    if (match->kind == Kind::kGroup) scopes.push_back(match);
    if (match->kind == Kind::kChoice) scopes.push_back(&(*match)[match->value]);
    return true;
  }
  // `sample` is short for `method=sample`, and a default choice need not be spelled out.
  for (Argument& choice : scopes.back()->children) {
    if (choice.kind != Kind::kChoice) continue;
    if (bare && find_child(choice, name) != nullptr)
      return apply_word(choice.name + "=" + name, scopes);
    if (choice.value.empty()) continue;
    scopes.push_back(&choice[choice.value]);
    if (apply_word(word, scopes)) return true;
    scopes.pop_back();
  }
  return false;
}

std::string json_string(const std::string& text) {
  std::string quoted = "\"";
  for (const unsigned char c : text) {
    if (c < ' ' || c == '"' || c == '\\') {
      char escape[8];
      std::snprintf(escape, sizeof escape, "\\u%04x", c);
      quoted += escape;
    } else {
      quoted += static_cast<char>(c);
    }
  }
  return quoted + '"';
}

}  // namespace

Argument& Argument::operator[](const std::string& child) {
  Argument* found = find_child(*this, child);
  if (found == nullptr) throw std::logic_error("'" + name + "' has no argument '" + child + "'");
  return *found;
}

const Argument& Argument::operator[](const std::string& child) const {
  return const_cast<Argument&>(*this)[child];
}

void Argument::assign(const std::string& text) {
  const auto refuse = [&](const std::string& expected) {
    throw std::invalid_argument("'" + name + "=" + text + "' is not supported: " + name +
                                " must be " + expected);
  };
  std::string checked = text;
  if (kind == Kind::kChoice) {
    if (find_child(*this, text) == nullptr) refuse("one of " + child_names(*this));
  } else if (kind == Kind::kFlag) {
    if (text == "1") checked = "true";
    if (text == "0") checked = "false";
    if (checked != "true" && checked != "false") refuse("0 or 1");
  } else if (kind == Kind::kInteger || kind == Kind::kReal) {
    checked = checked_number(*this, text);
    if (checked.empty()) refuse(describe_range(*this));
  }
  value = std::move(checked);
  given = true;
}

Argument parse_arguments(const std::vector<std::string>& words) {
  Argument root = default_arguments();
  std::vector<Argument*> scopes = {&root};
  for (const std::string& word : words) {
    while (!apply_word(word, scopes)) {
      scopes.pop_back();
      if (scopes.empty()) {
        throw std::invalid_argument("argument '" + word +
                                    "' is not supported by pystanpf's bundled toolchain, or is "
                                    "misplaced");
      }
    }
  }
  if (!root["method"].given) {
    throw std::invalid_argument("no method given: name one of " + child_names(root["method"]));
  }
  return root;
}

void write_lines(const Argument& group, const std::string& prefix, std::ostream& out) {
  for (const Argument& arg : group.children) {
    out << prefix << arg.name;
    if (arg.kind != Kind::kGroup) out << " = " << arg.value;
    out << '\n';
    if (arg.kind == Kind::kGroup) write_lines(arg, prefix + "  ", out);
    if (arg.kind == Kind::kChoice) write_lines(arg.selected(), prefix + "  ", out);
  }
}

void write_json(const Argument& group, std::ostream& out) {
  out << '{';
  const char* separator = "";
  for (const Argument& arg : group.children) {
    out << std::exchange(separator, ", ") << json_string(arg.name) << ": ";
    if (arg.kind == Kind::kGroup) {
      write_json(arg, out);
    } else if (arg.kind == Kind::kChoice) {
      out << "{\"value\": " << json_string(arg.value) << ", " << json_string(arg.value) << ": ";
      write_json(arg.selected(), out);
      out << '}';
    } else {
      out << (arg.kind == Kind::kText ? json_string(arg.value) : arg.value);
    }
  }
  out << '}';
}

}  // namespace pystanpf::host
