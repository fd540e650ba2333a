// JSON, in which epochs and ids are unsigned numbers.
//
// The library would write any enum as a signed one, and so turn half of all random ids negative.
// The build disables that, so an enum cannot get into JSON except through this header.
#pragma once

#include <concepts>
#include <nlohmann/json.hpp>

#include "store/api/types.h"

namespace varve {

using Json = nlohmann::json;

template <typename T>
concept Counted = std::is_enum_v<T> && std::same_as<std::underlying_type_t<T>, std::uint64_t>;

template <Counted T>
void to_json(Json& json, T value) {
  json = raw(value);
}

template <Counted T>
void from_json(const Json& json, T& value) {
  value = T{json.get<std::uint64_t>()};
}

}  // namespace varve
