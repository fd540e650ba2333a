#include "tests/support/varve_program.h"

#include <nlohmann/json.hpp>

namespace varve::test {

std::string varve_program() { return VARVE_PROGRAM; }

Outcome run_varve(const Arguments& arguments) {
  return run(Arguments{varve_program()} + arguments);
}

std::string varve_ok(const Arguments& arguments) {
  return must_run(Arguments{varve_program()} + arguments);
}

nlohmann::json varve_json(const Arguments& arguments) {
  return nlohmann::json::parse(varve_ok(arguments + Arguments{"--json"}));
}

}  // namespace varve::test
