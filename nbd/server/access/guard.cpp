#include "nbd/server/access/guard.h"

#include <algorithm>
#include <array>

namespace varve {
namespace {

void replace_all(std::string& text, const std::string& old, std::string_view with) {
  for (std::size_t at = 0; (at = text.find(old, at)) != std::string::npos; at += with.size()) {
    text.replace(at, old.size(), with);
  }
}

}  // namespace

bool Guard::has_on_shard(Right right, const std::string& name) const {
  if (rights_.has_everywhere(right)) return true;
  const std::vector<std::string> volumes = store_.volumes_of_shard(name);
  if (volumes.empty()) return rights_.on(name) >= right;
  return std::ranges::all_of(volumes,
                             [&](const std::string& it) { return rights_.on(it) >= right; });
}

bool Guard::sees(const std::string& name) const {
  return rights_.on(name) >= Right::read || has_on_shard(Right::read, name);
}

Result<> Guard::verdict(bool is_allowed, Right right, const std::string& name) const {
  if (is_allowed) return {};
  if (name.empty()) return rights_.refusal(right, "every volume, so name one");
  const bool has_name = rights_.on(name) >= right;
  return rights_.refusal(right, (has_name ? "another volume in the shard of " : "") + quote(name));
}

Result<> Guard::on_volume(Right right, const std::string& name) const {
  return verdict(rights_.on(name) >= right, right, name);
}

Result<> Guard::on_shard(Right right, const std::string& name) const {
  return verdict(has_on_shard(right, name), right, name);
}

Result<> Guard::on_named(Right right, const std::string& name) const {
  if (rights_.has_everywhere(right)) return {};
  return store_.volume(name) ? on_volume(right, name) : on_shard(right, name);
}

Result<> Guard::on_store() const {
  if (rights_.has_everywhere(Right::admin)) return {};
  return rights_.refusal(Right::admin, "the whole store");
}

Error Guard::redacted(Error error, std::string_view typed) const {
  if (sees_all()) return error;
  std::string& message = error.message;
  if (const std::size_t list = message.find(kVolumeListHint); list != std::string::npos) {
    message.replace(list, std::string::npos, kLongVolumeListHint);
  }
  // To hide a name that the user gave would tell that it exists.
  const auto is_typed = [typed](const std::string& name) {
    return std::ranges::any_of(
        std::array{'"' + name + '"', '"' + name + '@', '"' + name + '+', '@' + name + '"'},
        [typed](const std::string& form) { return typed.find(form) != std::string_view::npos; });
  };
  for (const std::string& name : store_.all_names()) {
    if (message.find('\'' + name) == std::string::npos || is_typed(name) || sees(name)) continue;
    replace_all(message, quote(name), kHidden);
    replace_all(message, '\'' + name + '@', fmt::format("'{}@", kHidden));
  }
  return error;
}

}  // namespace varve
