#include "nbd/tools/cli/values.h"

#include <filesystem>

#include "iouring/descriptor.h"
#include "nbd/protocol/control/descriptions.h"
#include "nbd/protocol/control/group_messages.h"
#include "nbd/protocol/control/json.h"
#include "nbd/protocol/control/value_names.h"
#include "nbd/server/host/ceph_store.h"
#include "nbd/tools/cli/quantities.h"

namespace varve {
namespace {

template <typename T>
Result<Json> text_if(const Result<T>& check, const std::string& text) {
  VARVE_TRY(check);
  return Json(text);
}

/// The server has another working directory.
Result<Json> absolute_file(const std::string& text) {
  if (text.empty()) return fail(Errc::invalid, "the path is empty; name a file or a block device");
  std::error_code error;
  Json path = std::filesystem::absolute(text, error).string();
  if (error) return system_failure(error.value(), "find", text);
  if (Json::parse(json_text(path)) != path) {
    return fail(Errc::invalid, "the path {} is not UTF-8; use a link that is", quote(text));
  }
  return path;
}

}  // namespace

Result<Json> parse_value(Parameter::Type type, const std::string& text) {
  const auto as_json = [](auto value) { return Json(value); };
  switch (type) {
    case Parameter::Type::flag:
      return Json(true);
    case Parameter::Type::file:
      return is_rbd_path(text) ? ceph_takes_no_mirror() : absolute_file(text);
    case Parameter::Type::name:
      return text_if(check_name(text), text);
    case Parameter::Type::label:
      return text_if(check_label(text), text);
    case Parameter::Type::export_name:
      return text_if(parse_named_export(text), text);
    case Parameter::Type::snapshot_name:
      return text_if(parse_snapshot_name(text), text);
    case Parameter::Type::epoch:
      return parse_epoch(text).map(as_json);
    case Parameter::Type::epoch_or_label:
      if (text == "hce" || check_label(text)) return Json(text);
      return text_if(parse_epoch(text), text);
    case Parameter::Type::size:
      return parse_size(text).map(as_json);
    case Parameter::Type::time:
      return parse_time(text).map([](auto time) { return Json(time.count()); });
    case Parameter::Type::timeout:
      return parse_time(text).and_then([](std::chrono::milliseconds time) -> Result<Json> {
        if (time >= kShortestGroupTimeout && time <= kLongestGroupTimeout) {
          return Json(time.count());
        }
        return fail(Errc::invalid, "give from {} to {}", show_time(kShortestGroupTimeout),
                    show_time(kLongestGroupTimeout));
      });
    case Parameter::Type::compression:
      return text_if(parse_compression(text), text);
    case Parameter::Type::saving:
      return parse_saving(text).map(as_json);
    case Parameter::Type::keep_rule:
      return parse_keep_rule(text).map([](const KeepRule& rule) { return describe(rule); });
    case Parameter::Type::text:
    case Parameter::Type::texts:
      break;
  }
  if (text.empty()) return fail(Errc::invalid, "the value is empty");
  return Json(text);
}

}  // namespace varve
