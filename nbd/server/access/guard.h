// Applies one user's rights to the names in a store.
//
// Invariant: a refusal is the same whether or not a volume that the user may not read exists.
#pragma once

#include "nbd/server/access/rules.h"
#include "store/store.h"

namespace varve {

class Guard {
 public:
  /// What stands in a reply for a name that the user may not see.
  static constexpr std::string_view kHidden = "(hidden)";

  Guard(const Store& store, const Rights& rights) : store_(store), rights_(rights) {}

  [[nodiscard]] const Store& store() const { return store_; }
  [[nodiscard]] bool sees_all() const { return rights_.has_everywhere(Right::read); }
  /// For a volume or a shard, whether it exists or not.
  [[nodiscard]] bool sees(const std::string& name) const;

  [[nodiscard]] Result<> on_volume(Right right, const std::string& name) const;
  /// On every volume of the shard that the name leads to or, if there is none, on the name.
  [[nodiscard]] Result<> on_shard(Right right, const std::string& name) const;
  /// As for a volume if one has that name, and else as for a shard.
  [[nodiscard]] Result<> on_named(Right right, const std::string& name) const;
  [[nodiscard]] Result<> on_store() const;

  /// Without the names that the user may not see. Those in quotes in `typed` came from the user.
  [[nodiscard]] Error redacted(Error error, std::string_view typed) const;

 private:
  [[nodiscard]] bool has_on_shard(Right right, const std::string& name) const;
  [[nodiscard]] Result<> verdict(bool is_allowed, Right right, const std::string& name) const;

  const Store& store_;
  const Rights& rights_;
};

}  // namespace varve
