#include "nbd/protocol/control/json_codec.h"

#include <limits>
#include <nlohmann/json.hpp>

#include "nbd/protocol/wire/control.h"
#include "store/api/names.h"

namespace varve {
namespace {

using Json = nlohmann::json;

/// In the order of the enumeration.
constexpr std::array<std::string_view, 11> kErrcNames{
    "invalid", "not_found", "exists",      "busy",   "not_permitted", "no_space",
    "io",      "corrupt",   "unsupported", "closed", "timed_out"};
static_assert(kErrcNames.size() == raw(Errc::timed_out) + 1U);

}  // namespace

void fields(JsonCodec& codec, Error& error) {
  std::optional<std::string> code(kErrcNames.at(raw(error.code)));
  codec.field("error", error.message);
  codec.field("code", code);
  // A code from a later release counts as Errc::io.
  const auto* found = std::ranges::find(kErrcNames, code.value_or(""));
  error.code = found == kErrcNames.end() ? Errc::io : static_cast<Errc>(found - kErrcNames.begin());
}

JsonCodec::JsonCodec(Kind kind)
    : kind_(kind), root_(std::make_unique<Json>()), path_{{root_.get(), ""}} {}

JsonCodec::JsonCodec(Kind kind, std::string_view text) : JsonCodec(kind) {
  is_reading_ = true;
  if (kind == Kind::request && text.size() > wire::kMaxControlRequestBytes) {
    check(
        fail(Errc::invalid, "the request is longer than {} bytes", wire::kMaxControlRequestBytes));
    return;
  }
  *root_ = Json::parse(text, nullptr, /*allow_exceptions=*/false);
  if (root_->is_discarded()) reject("is not JSON in UTF-8");
  if (kind == Kind::reply && root_->contains("error")) {
    Error error;
    fields(*this, error);
    check(Failure(error));
  }
}

JsonCodec::~JsonCodec() = default;

std::string JsonCodec::text() const {
  return root_->dump(-1, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace);
}

Result<std::string> JsonCodec::read_command() {
  std::string command;
  if (begin_object()) field("command", command);
  VARVE_TRY(outcome_);
  return command;
}

bool JsonCodec::has(std::string_view key, bool is_wanted) const {
  return is_reading_ ? path_.back().json->contains(key) : is_wanted;
}

void JsonCodec::check(const Result<>& outcome) {
  if (outcome_) outcome_ = outcome;
}

void JsonCodec::reject(std::string_view problem) {
  const std::string_view key = path_.back().key;
  const std::string part = key.empty() ? "" : fmt::format("the field {} of ", quote(key));
  check(kind_ == Kind::request
            ? fail(Errc::invalid, "{}the request {}", part, problem)
            : fail(Errc::unsupported,
                   "{}the server's reply {}; use the same release of varve as the server", part,
                   problem));
}

std::string_view JsonCodec::take_key(std::string_view& keys) {
  const std::string_view key = keys.substr(0, keys.find(','));
  keys.remove_prefix(std::min(key.size() + 2, keys.size()));
  return key;
}

bool JsonCodec::enter(std::string_view key, bool may_be_missing, bool has_value) {
  Json& object = *path_.back().json;
  if (is_reading_) {
    const auto found = object.find(key);
    has_value = found != object.end() && !(kind_ == Kind::reply && found->is_null());
    if (!has_value && !may_be_missing) reject(fmt::format("lacks the field '{}'", key));
  }
  if (has_value) path_.push_back({&object[key], key});
  return has_value;
}

void JsonCodec::enter(std::size_t index) {
  const Place array = path_.back();
  path_.push_back({&(*array.json)[index], array.key});
}

void JsonCodec::leave() {
  const std::string_view key = path_.back().key;
  path_.pop_back();
  // Whatever remains at the end of the object is unknown.
  if (is_reading_) path_.back().json->erase(key);
}

bool JsonCodec::begin_object() {
  Json& json = *path_.back().json;
  if (!is_reading_) json = Json::object();
  if (!json.is_object()) reject("must be a JSON object");
  return json.is_object();
}

void JsonCodec::end_object() {
  const Json& rest = *path_.back().json;
  if (!is_reading_ || kind_ == Kind::reply || rest.empty()) return;
  check(fail(Errc::unsupported,
             "the request has the unknown field {}; use the same release of varve as the server",
             quote(rest.begin().key())));
}

std::vector<std::string> JsonCodec::present_keys() const {
  std::vector<std::string> keys;
  for (const auto& item : path_.back().json->items()) keys.push_back(item.key());
  return keys;
}

std::size_t JsonCodec::begin_array(std::size_t size) {
  Json& json = *path_.back().json;
  if (!is_reading_) json = Json::array_t(size);
  if (json.is_array()) return json.size();
  reject("must be a list");
  return 0;
}

template <typename T>
void JsonCodec::scalar(T& item, std::string_view expected) {
  Json& json = *path_.back().json;
  if (!is_reading_) {
    json = item;
  } else if (json.type() == Json(T{}).type()) {
    item = json.get<T>();
  } else {
    reject(fmt::format("must be {}", expected));
  }
}

void JsonCodec::value(std::nullptr_t& item) { scalar(item, "null"); }
void JsonCodec::value(bool& item) { scalar(item, "true or false"); }
void JsonCodec::value(std::uint64_t& item) { scalar(item, "a whole number, not negative"); }
void JsonCodec::value(double& item) { scalar(item, "a number with a fraction"); }
void JsonCodec::value(std::string& item) { scalar(item, "a string"); }

void JsonCodec::value(std::uint32_t& item) {
  std::uint64_t wide = item;
  value(wide);
  if (wide > std::numeric_limits<std::uint32_t>::max()) reject("is too large");
  item = static_cast<std::uint32_t>(wide);
}

}  // namespace varve
