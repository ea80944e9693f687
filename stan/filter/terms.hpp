// What this thread's log density does outside the filter: its statements, and why it failed.
#ifndef PYSTANPF_FILTER_TERMS_HPP
#define PYSTANPF_FILTER_TERMS_HPP

namespace pystanpf {

struct Statement {
  double muted;  // Whether the target leaves it out.
  double runs, total;
};

struct Terms {
  static Terms& here() {
    thread_local Terms terms;
    return terms;
  }

  Statement* table = nullptr;  // By stanc's number for it.
  int statements = 0;

  bool rejected = false;  // Whether the last exception in the program was a std::domain_error.
};

}  // namespace pystanpf

#endif
