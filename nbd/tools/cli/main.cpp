#include <algorithm>
#include <string>
#include <vector>

#include "nbd/tools/cli/program.h"

int main(int argc, char** argv) {
  const std::vector<std::string> arguments(argv + std::min(argc, 1), argv + argc);
  return static_cast<int>(varve::run_program(arguments));
}
