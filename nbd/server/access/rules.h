// The access file, and the rights that it gives one user. No I/O but for reading the file.
//
//   USER  RIGHT  PATTERN...    # a comment
//
// A word with blanks or a leading `#` goes in double quotes. Patterns are those of fnmatch(3).
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "iouring/result.h"
#include "nbd/server/access/users.h"

namespace varve {

/// Each includes those before it.
enum class Right : std::uint8_t { none, read, write, manage, admin };

[[nodiscard]] std::string_view name_for(Right right);

struct RightOnPattern {
  Right right = Right::none;
  std::string pattern;
};

class Rights {
 public:
  /// Allows everything, as for a server without rules.
  Rights() = default;
  Rights(std::string user, std::vector<RightOnPattern> grants)
      : user_(std::move(user)), grants_(std::move(grants)) {}

  [[nodiscard]] Right on(const std::string& volume) const;
  /// It has that right on the pattern `*`.
  [[nodiscard]] bool has_everywhere(Right right) const;
  [[nodiscard]] bool has_any() const { return !grants_ || !grants_->empty(); }
  /// Says that this user lacks the right on `what`.
  [[nodiscard]] Failure refusal(Right right, std::string_view what) const;

 private:
  std::string user_;
  std::optional<std::vector<RightOnPattern>> grants_;
};

inline constexpr std::size_t kMaxAccessFileBytes = kMiB;

/// By user.
using AccessRules = std::map<std::string, std::vector<RightOnPattern>>;

/// Takes any bytes. An error names the line.
[[nodiscard]] Result<AccessRules> parse_access_rules(std::string_view contents);
[[nodiscard]] Result<AccessRules> read_access_rules(const std::string& path);

/// `rules` is null for a server that has none.
[[nodiscard]] Rights rights_of(const AccessRules* rules, const User& user);

}  // namespace varve
