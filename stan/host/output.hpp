#ifndef PYSTANPF_HOST_OUTPUT_HPP
#define PYSTANPF_HOST_OUTPUT_HPP

// Where Stan's services send their draws and their messages.

#include <charconv>
#include <cmath>
#include <cstdio>
#include <fstream>
#include <iostream>
#include <memory>
#include <mutex>
#include <sstream>
#include <stan/callbacks/logger.hpp>
#include <stan/callbacks/writer.hpp>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

namespace pystanpf::host {

/** Writes Stan CSV. Without a file it discards everything. */
class CsvWriter final : public stan::callbacks::writer {
 public:
  /** A negative `digits` writes as many as it takes to read each number back exactly. */
  CsvWriter(std::unique_ptr<std::ofstream> file, int digits)
      : file_(std::move(file)), digits_(digits) {}

  using writer::operator();

  void operator()(const std::vector<std::string>& names) override {
    has_header_ = true;
    write_row(names);
  }
  void operator()(const std::vector<double>& values) override { write_row(values); }
  void operator()() override { (*this)(std::string()); }
  void operator()(const std::string& comment) override {
    if (file_) *file_ << "# " << comment << '\n';
  }

  bool has_header() const { return has_header_; }

 private:
  template <typename T>
  void write_row(const std::vector<T>& cells) {
    if (!file_ || cells.empty()) return;
    row_.clear();
    for (const T& cell : cells) {
      append(cell);
      row_ += ',';
    }
    row_.back() = '\n';
    *file_ << row_;
  }

  void append(const std::string& name) { row_ += name; }

  void append(double x) {
    char buffer[32];
    if (std::isnan(x)) {
      row_ += "nan";  // never "-nan"
      return;
    }
#ifdef __cpp_lib_to_chars
    char* const last = buffer + sizeof buffer;
    const auto result = digits_ < 0
                            ? std::to_chars(buffer, last, x)
                            : std::to_chars(buffer, last, x, std::chars_format::general, digits_);
    row_.append(buffer, result.ptr);
#else
    row_.append(buffer,
                std::snprintf(buffer, sizeof buffer, "%.*g", digits_ < 0 ? 17 : digits_, x));
#endif
  }

  std::unique_ptr<std::ofstream> file_;
  int digits_;
  bool has_header_ = false;
  std::string row_;
};

/** Prints whole lines to the console, from any thread, and remembers the last errors. */
class Console final : public stan::callbacks::logger {
 public:
  /** `chain` goes before each line of progress, which is how cmdstanpy tells chains apart. */
  explicit Console(std::string chain = "") : chain_(std::move(chain)) {}

  void info(const std::string& line) override {
    print(std::cout, line.rfind("Iteration:", 0) == 0 ? chain_ + line : line);
  }
  void warn(const std::string& line) override { print(std::cerr, line); }
  void error(const std::string& line) override {
    // cmdstanpy warns of each line that starts with "Ex". A rejected proposal is routine while the
    // step size is still being sought, so the prefix leaves that one to the console alone.
    print(std::cerr, warming_up_ && after_notice_ ? "During warm-up: " + line : line);
    const std::lock_guard lock(mutex_);
    after_notice_ = line.rfind("Informational Message:", 0) == 0;
    // Stan explains a failure over several lines, and ends a mere rejection with an empty one.
    errors_ = line.empty() ? "" : errors_ + (errors_.empty() ? "" : "\n") + line;
  }
  void fatal(const std::string& line) override { error(line); }
  void info(const std::stringstream& line) override { info(line.str()); }
  void warn(const std::stringstream& line) override { warn(line.str()); }
  void error(const std::stringstream& line) override { error(line.str()); }
  void fatal(const std::stringstream& line) override { error(line.str()); }

  /** Only for a console that a single thread writes to. */
  void set_warming_up(bool warming_up) { warming_up_ = warming_up; }

  /** Throws unless `code`, which a service returned, means success. */
  void check(int code) const {
    if (code == 0) return;
    throw std::runtime_error(errors_.empty() ? "Stan's algorithm failed" : errors_);
  }

 private:
  static void print(std::ostream& out, const std::string& line) {
    const std::lock_guard lock(mutex_);
    out << line + '\n' << std::flush;
  }

  static inline std::mutex mutex_;
  std::string chain_;
  std::string errors_;
  bool warming_up_ = false;
  bool after_notice_ = false;
};

}  // namespace pystanpf::host

#endif
