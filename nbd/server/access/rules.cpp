#include "nbd/server/access/rules.h"

#include <fcntl.h>
#include <fnmatch.h>

#include <span>

#include "iouring/small_file.h"
#include "nbd/protocol/wire/text.h"
#include "nbd/protocol/wire/text_file.h"
#include "store/api/names.h"

namespace varve {
namespace {

/// In the order of the enumeration.
constexpr std::array<std::string_view, 5> kRightNames{"none", "read", "write", "manage", "admin"};
constexpr std::size_t kMaxWordBytes = 256;

/// Text that was pasted from a web page or a word processor has these.
std::string with_plain_punctuation(std::string line) {
  for (const auto& [fancy, plain] :
       {std::pair{"\u00a0", " "}, {"\u201c", "\""}, {"\u201d", "\""}}) {
    for (std::size_t at = 0; (at = line.find(fancy, at)) != std::string::npos;) {
      line.replace(at, std::string_view(fancy).size(), plain);
    }
  }
  return line;
}

Result<std::vector<std::string>> words_of_rule(std::string_view line) {
  std::vector<std::string> words;
  for (take_any_of(line, " \t"); !line.empty() && line.front() != '#'; take_any_of(line, " \t")) {
    const bool is_quoted = line.front() == '"';
    if (is_quoted) line.remove_prefix(1);
    const std::string_view word = line.substr(0, line.find_first_of(is_quoted ? "\"" : " \t"));
    line.remove_prefix(word.size());
    if (is_quoted && line.empty()) return fail(Errc::invalid, "has a quote that is not closed");
    if (is_quoted) line.remove_prefix(1);
    if (word.empty() || word.size() > kMaxWordBytes) {
      return fail(Errc::invalid, "has a word that is empty, or longer than {} bytes",
                  kMaxWordBytes);
    }
    if (std::ranges::any_of(word, [](unsigned char letter) { return letter < ' '; })) {
      return fail(Errc::invalid, "has control characters; save the file as plain text");
    }
    if (!is_quoted && word.find_first_of(",;") != std::string_view::npos) {
      return fail(Errc::invalid,
                  "has a comma or semicolon; separate words with spaces, or quote {}", quote(word));
    }
    words.emplace_back(word);
  }
  return words;
}

Result<> add_rule(AccessRules& rules, const std::vector<std::string>& words) {
  if (words.empty()) return {};
  if (words.size() < 3) return fail(Errc::invalid, "is not of the form USER RIGHT VOLUMES");
  const auto* name = std::find(kRightNames.begin() + 1, kRightNames.end(), in_lower_case(words[1]));
  if (name == kRightNames.end()) {
    return fail(Errc::invalid, "has the unknown right {}; use read, write, manage or admin",
                quote(words[1]));
  }
  if (words[0].find('*') != std::string::npos) {
    return fail(Errc::invalid, "has a pattern for its user; name each user on a line");
  }
  const auto right = static_cast<Right>(name - kRightNames.begin());
  for (const std::string& pattern : std::span(words).subspan(2)) {
    if (pattern.find_first_of("@+") != std::string::npos) {
      return fail(Errc::invalid,
                  "names an epoch in {}; a right is for a volume and all its snapshots",
                  quote(pattern));
    }
    rules[words[0]].push_back({right, pattern});
  }
  return {};
}

}  // namespace

std::string_view name_for(Right right) { return kRightNames.at(raw(right)); }

Right Rights::on(const std::string& volume) const {
  if (!grants_) return Right::admin;
  Right most = Right::none;
  for (const auto& [right, pattern] : *grants_) {
    if (right > most && ::fnmatch(pattern.c_str(), volume.c_str(), 0) == 0) most = right;
  }
  return most;
}

bool Rights::has_everywhere(Right right) const {
  return !grants_ || std::ranges::any_of(*grants_, [right](const RightOnPattern& grant) {
    return grant.right >= right && grant.pattern == "*";
  });
}

Failure Rights::refusal(Right right, std::string_view what) const {
  return fail(Errc::not_permitted, "{} lacks the right '{}' on {}",
              user_.empty() ? "a client without TLS" : "the user " + quote(user_), name_for(right),
              what);
}

Result<AccessRules> parse_access_rules(std::string_view contents) {
  if (contents.size() > kMaxAccessFileBytes) {
    return fail(Errc::invalid, "it has more than {} bytes; check the path", kMaxAccessFileBytes);
  }
  const Result<std::vector<std::string>> lines = lines_of_text_file(contents);
  VARVE_TRY(lines);
  AccessRules rules;
  std::size_t number = 0;
  for (const std::string& line : *lines) {
    ++number;
    const Result<> added =
        words_of_rule(with_plain_punctuation(as_utf8_line(line))).and_then([&](const auto& words) {
          return add_rule(rules, words);
        });
    if (!added) return fail(Errc::invalid, "line {} {}", number, added.error().message);
  }
  return rules;
}

Result<AccessRules> read_access_rules(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return system_failure(errno, "open the access file", path);
  Result<AccessRules> rules = read_text(file, kMaxAccessFileBytes).and_then(parse_access_rules);
  if (rules) return rules;
  return fail(rules.error().code, "cannot use the access file {}: {}", quote_path(path),
              rules.error().message);
}

Rights rights_of(const AccessRules* rules, const User& user) {
  if (rules == nullptr || user.is_owner) return {};
  const auto found = rules->find(user.name);
  return {user.name, found == rules->end() ? std::vector<RightOnPattern>() : found->second};
}

}  // namespace varve
