// Turns messages into JSON and back. Each struct lists its fields once, for both directions.
//
// - A field must be present, unless it is a bool, a std::optional or an optional CheckedText.
// - A request leaves out a bool that is false, so that an older server need not know every flag.
// - An unknown field in a request is an error, because it may ask for something that this release
//   would not do. An unknown field in a reply is ignored.
// - Nothing throws. The first mistake is remembered, and becomes the result.
#pragma once

#include <map>
#include <memory>
#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "iouring/result.h"
#include "store/api/types.h"

/// Lists the members of a struct. Each is a JSON field of the same name, so renaming one changes
/// the protocol. A member that has fields itself adds them to the same object.
#define VARVE_FIELDS(...) \
  void list_fields(JsonCodec& codec) { codec.members(#__VA_ARGS__ __VA_OPT__(, ) __VA_ARGS__); }

/// The same for a request, with the name of its command and the type of its reply.
#define VARVE_REQUEST(command, reply, ...)              \
  static constexpr std::string_view kCommand = command; \
  using Reply = reply;                                  \
  VARVE_FIELDS(__VA_ARGS__)

namespace varve {

class JsonCodec;

/// A struct that cannot use VARVE_FIELDS gets an overload of this function instead.
template <typename T>
auto fields(JsonCodec& codec, T& message) -> decltype(message.list_fields(codec)) {
  message.list_fields(codec);
}

template <typename T>
concept HasFields = requires(JsonCodec& codec, T& message) { fields(codec, message); };

/// Text that is verified when it is read. If it is optional, empty means that it is not given.
template <Result<> (*Check)(std::string_view), bool IsOptional = false>
struct CheckedText : std::string {
  using std::string::string;
  CheckedText(std::string text) : std::string(std::move(text)) {}
};

template <typename T>
inline constexpr bool kMayBeMissing = std::is_same_v<T, bool>;
template <typename T>
inline constexpr bool kMayBeMissing<std::optional<T>> = true;
template <auto Check>
inline constexpr bool kMayBeMissing<CheckedText<Check, true>> = true;

/// Reads or writes one message. Each call copies in whichever of the two directions that is.
class JsonCodec {
 public:
  enum class Kind : std::uint8_t { request, reply };

  /// For writing.
  explicit JsonCodec(Kind kind);
  /// For reading. A reply that describes an error makes that error the outcome.
  JsonCodec(Kind kind, std::string_view text);
  ~JsonCodec();

  /// Gives one line. Bytes that are not UTF-8, which only a path can hold, become U+FFFD.
  template <typename T>
  [[nodiscard]] std::string write(T message) {
    value(message);
    return text();
  }
  template <typename T>
  [[nodiscard]] Result<T> read() {
    T message{};
    value(message);
    VARVE_TRY(outcome_);
    return message;
  }
  /// The command of a request, which says what to read() next.
  [[nodiscard]] Result<std::string> read_command();

  template <typename T>
  void field(std::string_view key, T& item) {
    if (!enter(key, kMayBeMissing<T>, is_given(item))) return;
    value(item);
    leave();
  }
  /// A field that follows from the others, and so is never read.
  template <typename T>
  void derived(std::string_view key, T item) {
    if (!is_reading_) field(key, item);
  }
  /// `keys` has a name for each item, with ", " between them.
  template <typename... T>
  void members([[maybe_unused]] std::string_view keys, T&... items) {
    (member(take_key(keys), items), ...);
  }
  /// A JSON array in which each place has its own meaning.
  template <typename... T>
  void row(T&... items) {
    if (begin_array(sizeof...(T)) < sizeof...(T)) return reject("has too few items");
    std::size_t index = 0;
    (element(index++, items), ...);
  }

  void value(std::nullptr_t& item);
  void value(bool& item);
  void value(std::uint32_t& item);
  void value(std::uint64_t& item);
  void value(double& item);
  void value(std::string& item);
  /// A struct with fields, an epoch or an id, or else a type with an overload of convert().
  template <typename T>
  void value(T& item) {
    if constexpr (HasFields<T>) {
      if (!begin_object()) return;
      if constexpr (requires { T::kCommand; }) derived("command", std::string(T::kCommand));
      fields(*this, item);
      end_object();
    } else if constexpr (std::is_enum_v<T>) {
      std::uint64_t number = raw(item);
      value(number);
      item = T{number};
    } else {
      convert(*this, item);
    }
  }
  template <auto Check, bool IsOptional>
  void value(CheckedText<Check, IsOptional>& text) {
    value(static_cast<std::string&>(text));
    if (is_reading_) check(Check(text));
  }
  template <typename T>
  void value(std::optional<T>& item) {
    value(item ? *item : item.emplace());
  }
  template <typename T>
  void value(std::vector<T>& items) {
    items.resize(begin_array(items.size()));
    for (std::size_t i = 0; i < items.size(); ++i) element(i, items[i]);
  }
  template <typename T>
  void value(std::map<std::string, T>& items) {
    if (!begin_object()) return;
    for (const std::string& key : present_keys()) items.try_emplace(key);
    for (auto& [key, item] : items) field(key, item);
  }
  /// Reading expects the alternative that the variant holds already.
  template <typename... T>
  void value(std::variant<T...>& forms) {
    std::visit([this](auto& form) { this->value(form); }, forms);
  }

  [[nodiscard]] bool is_reading() const { return is_reading_; }
  /// For a field that may be left out: whether it was received or, when writing, `is_wanted`.
  [[nodiscard]] bool has(std::string_view key, bool is_wanted) const;
  /// Remembers the failure, if it is the first.
  void check(const Result<>& outcome);

 private:
  /// A JSON value that has been entered, and the field that it belongs to.
  struct Place {
    nlohmann::json* json;
    std::string_view key;
  };

  template <typename T>
  [[nodiscard]] bool is_given(const T& item) const {
    if constexpr (std::is_same_v<T, bool>) return item || kind_ == Kind::reply;
    if constexpr (requires { item.has_value(); }) return item.has_value();
    if constexpr (requires { item.empty(); }) return !kMayBeMissing<T> || !item.empty();
    return true;
  }
  template <typename T>
  void member(std::string_view key, T& item) {
    if constexpr (HasFields<T>) {
      fields(*this, item);
    } else {
      field(key, item);
    }
  }
  template <typename T>
  void element(std::size_t index, T& item) {
    enter(index);
    value(item);
    path_.pop_back();
  }
  template <typename T>
  void scalar(T& item, std::string_view expected);

  [[nodiscard]] static std::string_view take_key(std::string_view& keys);
  [[nodiscard]] bool enter(std::string_view key, bool may_be_missing, bool has_value);
  void enter(std::size_t index);
  void leave();
  [[nodiscard]] bool begin_object();
  void end_object();
  [[nodiscard]] std::vector<std::string> present_keys() const;
  /// Returns the length: `size` when writing, and what is there when reading.
  [[nodiscard]] std::size_t begin_array(std::size_t size);
  void reject(std::string_view problem);
  [[nodiscard]] std::string text() const;

  Kind kind_;
  bool is_reading_ = false;
  std::unique_ptr<nlohmann::json> root_;
  std::vector<Place> path_;
  Result<> outcome_;
};

void fields(JsonCodec& codec, Error& error);

/// The reply of a command that has nothing to report.
struct NoFields {
  VARVE_FIELDS()
};

template <typename T>
[[nodiscard]] std::string encode_request(T request) {
  return JsonCodec(JsonCodec::Kind::request).write(std::move(request));
}
template <typename T>
[[nodiscard]] std::string encode_reply(T reply) {
  return JsonCodec(JsonCodec::Kind::reply).write(std::move(reply));
}
template <typename T>
[[nodiscard]] Result<T> decode_reply(const std::string& text) {
  return JsonCodec(JsonCodec::Kind::reply, text).read<T>();
}

}  // namespace varve
