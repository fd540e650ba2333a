// Compares what today's program prints with what a release printed.
#pragma once

#include <nlohmann/json.hpp>
#include <set>
#include <string>

namespace varve::test {

using FieldNames = std::set<std::string>;

/// Fails the test unless `today` has every field of `released`, at any depth, with the same type
/// and value. It may have more. Only the type is compared for the fields in `varying`, for the
/// wording of errors, and for figures that depend on how the store arranges its bytes.
void expect_fields_kept(const nlohmann::json& released, const nlohmann::json& today,
                        const FieldNames& varying = {});

}  // namespace varve::test
