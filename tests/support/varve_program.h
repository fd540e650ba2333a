// Runs the varve program of this build. The arguments leave out the program's name.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

#include "tests/support/process.h"

namespace varve::test {

[[nodiscard]] std::string varve_program();

[[nodiscard]] Outcome run_varve(const Arguments& arguments);
/// Returns the standard output, and throws unless the status is 0.
std::string varve_ok(const Arguments& arguments);
/// As varve_ok, with --json added and the output parsed.
nlohmann::json varve_json(const Arguments& arguments);

}  // namespace varve::test
