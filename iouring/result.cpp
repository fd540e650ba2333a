#include "iouring/result.h"

#include <cstdio>
#include <cstdlib>

namespace varve {

void invariant_broken(const char* condition, const char* file, int line) {
  fmt::print(stderr, "varve: broken invariant at {}:{}: {}\n", file, line, condition);
  std::abort();
}

}  // namespace varve
