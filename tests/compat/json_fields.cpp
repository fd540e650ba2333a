#include "tests/compat/json_fields.h"

#include <gtest/gtest.h>

#include <string_view>
#include <vector>

namespace varve::test {
namespace {

using Pointer = nlohmann::json::json_pointer;

/// A script can tell a whole number from a fraction, but not a signed one from an unsigned one.
std::string_view type_of(const nlohmann::json& value) {
  return value.is_number_integer() ? "integer" : value.type_name();
}

bool is_kept(const nlohmann::json& was, const nlohmann::json& is, bool may_vary) {
  if (type_of(was) != type_of(is)) return false;
  if (was.is_object() || may_vary) return true;
  return was.is_array() ? was.size() == is.size() : was == is;
}

}  // namespace

void expect_fields_kept(const nlohmann::json& released, const nlohmann::json& today,
                        const FieldNames& varying) {
  FieldNames loose{"error",       "used_bytes",    "free_bytes",           "garbage_bytes",
                   "index_bytes", "checked_bytes", "device_bytes_written", "wire_bytes"};
  loose.insert(varying.begin(), varying.end());
  for (std::vector<Pointer> pending{Pointer()}; !pending.empty();) {
    const Pointer field = pending.back();
    pending.pop_back();
    const nlohmann::json& was = released.at(field);
    const bool may_vary = !field.empty() && loose.contains(field.back());
    if (!today.contains(field)) {
      ADD_FAILURE() << field.to_string() << " is missing from " << today;
    } else if (!is_kept(was, today.at(field), may_vary)) {
      ADD_FAILURE() << field.to_string() << " was " << was << ", and is " << today.at(field);
    } else if (was.is_structured() && !may_vary) {
      for (const auto& item : was.items()) pending.push_back(field / item.key());
    }
  }
}

}  // namespace varve::test
