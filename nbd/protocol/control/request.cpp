#include "nbd/protocol/control/request.h"

#include <climits>
#include <limits>

#include "nbd/protocol/control/value_names.h"
#include "nbd/protocol/wire/control.h"
#include "store/api/limits.h"
#include "store/api/types.h"

namespace varve {

Result<Request> Request::parse(std::string_view text) {
  constexpr int kMaxDepth = 2;
  if (text.size() > wire::kMaxControlRequestBytes) {
    return fail(Errc::invalid, "the request is longer than {} bytes",
                wire::kMaxControlRequestBytes);
  }
  bool too_deep = false;
  const auto keep = [&too_deep](int depth, Json::parse_event_t /*event*/, Json& /*value*/) {
    too_deep = too_deep || depth > kMaxDepth;
    return true;
  };
  Json fields = Json::parse(text, keep, /*allow_exceptions=*/false);
  if (too_deep) return fail(Errc::invalid, "the request is nested too deeply");
  if (!fields.is_object()) return fail(Errc::invalid, "the request is not a JSON object in UTF-8");
  return Request(std::move(fields));
}

void Request::keep_first_error(const Result<>& check) {
  if (outcome_) outcome_ = check;
}

std::optional<Json> Request::take(const std::string& key, Json::value_t type) {
  const auto field = fields_.find(key);
  if (field == fields_.end()) {
    keep_first_error(fail(Errc::invalid, "the request lacks the field '{}'", key));
    return std::nullopt;
  }
  if (field->type() != type) {
    keep_first_error(fail(Errc::invalid, "the request's field '{}' must be {}", key,
                          type == Json::value_t::number_unsigned ? "a whole number, not negative"
                                                                 : Json(type).type_name()));
    return std::nullopt;
  }
  std::optional<Json> value(std::in_place, std::move(*field));
  fields_.erase(field);
  return value;
}

std::string Request::text(const std::string& key) {
  const std::optional<Json> value = take(key, Json::value_t::string);
  return value ? value->get<std::string>() : "";
}

std::uint64_t Request::number(const std::string& key) {
  const std::optional<Json> value = take(key, Json::value_t::number_unsigned);
  return value ? value->get<std::uint64_t>() : 0;
}

WallTime Request::time(const std::string& key) {
  return WallTime(std::chrono::seconds(std::min<std::uint64_t>(number(key), kLatestTime.count())));
}

std::vector<Json> Request::list(const std::string& key, Json::value_t item_type) {
  const Json items = take(key, Json::value_t::array).value_or(Json::array());
  if (std::ranges::all_of(items, [&](const Json& item) { return item.type() == item_type; })) {
    return items.get<std::vector<Json>>();
  }
  keep_first_error(
      fail(Errc::invalid, "the request's list '{}' has an item of the wrong type", key));
  return {};
}

std::string Request::name(const std::string& key) {
  std::string value = text(key);
  keep_first_error(check_name(value));
  return value;
}

ExportName Request::export_name(const std::string& key) {
  const Result<ExportName> value = parse_named_export(text(key));
  if (!value) keep_first_error(failure_of(value));
  return value.value_or(ExportName{});
}

ExportName Request::snapshot(const std::string& key) {
  const Result<ExportName> value = parse_snapshot_name(text(key));
  if (!value) keep_first_error(failure_of(value));
  return value.value_or(ExportName{});
}

std::string Request::absolute_path(const std::string& key) {
  std::string value = text(key);
  if (!value.starts_with('/') || value.size() >= PATH_MAX ||
      value.find('\0') != std::string::npos) {
    keep_first_error(fail(Errc::invalid, "{} is not an absolute path", quote(value)));
  }
  return value;
}

bool Request::flag(const std::string& key) {
  if (!has(key)) return false;
  const std::optional<Json> value = take(key, Json::value_t::boolean);
  return value && value->get<bool>();
}

std::string Request::label(const std::string& key) {
  if (!has(key)) return "";
  std::string value = text(key);
  keep_first_error(check_label(value));
  return value;
}

std::optional<Epoch> Request::epoch(const std::string& key) {
  if (!has(key)) return std::nullopt;
  return Epoch{number(key)};
}

std::optional<Packing> Request::compression(const std::string& key) {
  if (!has(key)) return std::nullopt;
  const Result<Packing> value = parse_compression(text(key));
  if (!value) keep_first_error(failure_of(value));
  return value.value_or(Packing{});
}

std::optional<std::uint8_t> Request::saving(const std::string& key) {
  if (!has(key)) return std::nullopt;
  const Result<std::uint8_t> value = parse_saving(std::to_string(number(key)));
  if (!value) keep_first_error(failure_of(value));
  return value.value_or(0);
}

std::optional<std::chrono::milliseconds> Request::period(const std::string& key) {
  if (!has(key)) return std::nullopt;
  const std::chrono::milliseconds value(static_cast<std::int64_t>(number(key)));
  if (value.count() != 0 && (value < kMinCommitEvery || value > kMaxInterval)) {
    keep_first_error(fail(Errc::invalid,
                          "timed commits need a period from {}ms to {} days, or 'off'",
                          kMinCommitEvery.count(), kMaxInterval.count()));
  }
  return value;
}

std::optional<KeepRule> Request::keep_rule(const std::string& key) {
  if (!has(key)) return std::nullopt;
  Request counts(take(key, Json::value_t::object).value_or(Json::object()));
  KeepRule rule;
  for (const KeepTerm& term : kKeepTerms) {
    const std::string term_name(term.name);
    const std::uint64_t count = counts.has(term_name) ? counts.number(term_name) : 0;
    if (count > std::numeric_limits<std::uint32_t>::max()) {
      keep_first_error(
          fail(Errc::invalid, "the count of '{}' snapshots to keep is too large", term.name));
    }
    rule.*term.count = static_cast<std::uint32_t>(count);
  }
  keep_first_error(counts.finish());
  return rule;
}

Result<> Request::finish() const {
  if (!outcome_ || fields_.empty()) return outcome_;
  return fail(Errc::unsupported,
              "the request has the unknown field {}; use the same release of varve as the server",
              quote(fields_.begin().key()));
}

}  // namespace varve
