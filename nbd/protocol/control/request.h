// One control request, from someone who is not trusted: a JSON object with a "command".
//
// Each getter takes its field out. A field that is missing or wrong gives an empty value and is
// remembered, so read all fields and then call finish() before acting on any.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "iouring/executor.h"
#include "nbd/protocol/control/json.h"
#include "store/api/names.h"

namespace varve {

class Request {
 public:
  [[nodiscard]] static Result<Request> parse(std::string_view text);
  explicit Request(Json fields) : fields_(std::move(fields)) {}

  [[nodiscard]] bool has(const std::string& key) const { return fields_.contains(key); }

  // These fields must be there.
  std::string text(const std::string& key);
  std::uint64_t number(const std::string& key);
  /// In seconds since 1970.
  WallTime time(const std::string& key);
  std::vector<Json> list(const std::string& key, Json::value_t item_type);
  /// Of a volume or a shard.
  std::string name(const std::string& key);
  ExportName export_name(const std::string& key);
  /// An export name with `@`.
  ExportName snapshot(const std::string& key);
  std::string absolute_path(const std::string& key);

  // These may be left out.
  bool flag(const std::string& key);
  std::string label(const std::string& key);
  std::optional<Epoch> epoch(const std::string& key);
  std::optional<Packing> compression(const std::string& key);
  std::optional<std::uint8_t> saving(const std::string& key);
  std::optional<std::chrono::milliseconds> period(const std::string& key);
  std::optional<KeepRule> keep_rule(const std::string& key);

  /// The first mistake. A field that nobody took is one, because it may ask for something that this
  /// release would not do.
  [[nodiscard]] Result<> finish() const;

 private:
  std::optional<Json> take(const std::string& key, Json::value_t type);
  void keep_first_error(const Result<>& check);

  Json fields_;
  Result<> outcome_;
};

}  // namespace varve
