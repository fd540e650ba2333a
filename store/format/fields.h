// Tagged fields, of which the superblock, commands and the catalog are made (docs/format.md).
//
// One function describes a record, and Fields runs it either to encode or to decode:
//
//   void note_fields(Fields& f, Note& note) {
//     f.keep_unknown(note.unknown);
//     f.number(1, note.snapshot, kMaxEpoch);
//     f.text(2, note.text, kMaxNoteBytes);
//   }
//
// It names the tags in ascending order, and changes the record only if is_reading(). Limits bind
// only the reader.
#pragma once

#include "iouring/executor.h"
#include "store/format/coding.h"

namespace varve {

/// A reader that does not know such a tag must refuse the store. It keeps the lower ones.
inline constexpr Tag kFirstCriticalTag = 64;

enum class Decoded : std::uint8_t { sound, damaged, unsupported };

class Fields {
  template <typename T>
  static constexpr T kLargest = static_cast<T>(~std::uint64_t{0});

 public:
  explicit Fields(Encoder& out) : out_(&out), start_(out.size()) {}
  explicit Fields(Bytes in) : in_(in) {}

  [[nodiscard]] bool is_reading() const { return out_ == nullptr; }
  void require(bool condition) { in_.require(condition); }
  void keep_unknown(UnknownFields& unknown, std::size_t max_bytes = SIZE_MAX);
  /// Ends the record. Writing puts its length in front of it.
  Decoded finish();

  // These three leave out a field that is zero or empty.
  template <typename T>
  void number(Tag tag, T& number, std::type_identity_t<T> max = kLargest<T>) {
    if (begin(tag, false, number != T{})) {
      value(number, max);
    } else if (is_reading()) {
      number = T{};
    }
  }
  /// A time before 1970 or after kLatestTime is stored as that limit.
  void time(Tag tag, WallTime& time);
  void text(Tag tag, std::string& text, std::size_t max_bytes);

  /// A field that holds a record, or else values. `body(Fields&)` describes it. True if it is
  /// there.
  template <typename Body>
  bool field(Tag tag, bool is_present, const Body& body) {
    if (!begin(tag, true, is_present)) return false;
    enclose(body);
    return true;
  }
  /// The same with `body(Fields&, T&)`.
  template <typename T, typename Body>
  void nested(Tag tag, T& part, const Body& body) {
    field(tag, part != T{}, [&](Fields& inner) { body(inner, part); });
  }
  template <typename T, typename Body>
  void nested(Tag tag, std::optional<T>& part, const Body& body) {
    field(tag, part.has_value(), [&](Fields& f) { body(f, part ? *part : part.emplace()); });
  }
  template <typename... T>
  void tuple(Tag tag, T&... numbers) {
    field(tag, true, [&](Fields& inner) { (inner.value(numbers), ...); });
  }

  /// A field that holds the values of each item in turn. `body` gets a Fields and the item or, of a
  /// map, its key and its value.
  template <typename Container, typename Body>
  void rows(Tag tag, Container& items, const Body& body) {
    field(tag, !items.empty(), [&](Fields& inner) {
      if (!is_reading()) {
        for (const auto& item : items) inner.write_row<Container>(item, body);
      }
      while (inner.in_.has_more()) inner.read_row(items, body);
    });
  }
  /// The same with a record for each item.
  template <typename Container, typename Body>
  void records(Tag tag, Container& items, const Body& body) {
    rows(tag, items, [&](Fields& list, auto&... item) {
      list.enclose([&](Fields& record) { body(record, item...); });
    });
  }

  // Values have no tags, so a later release cannot add to them.
  template <typename T>
  void value(T& number, std::type_identity_t<T> max = kLargest<T>) {
    if (is_reading()) number = in_.up_to(max);
    if (!is_reading()) out_->varint(number);
  }
  template <typename Body>
  void enclose(const Body& body) {
    Fields inner = is_reading() ? Fields(in_.bytes(in_.count())) : Fields(*out_);
    body(inner);
    const Decoded outcome = inner.finish();
    is_unsupported_ = is_unsupported_ || outcome == Decoded::unsupported;
    require(outcome == Decoded::sound);
  }

 private:
  /// Writes or reads the key of the field, if it is there.
  bool begin(Tag tag, bool has_length, bool is_present);
  void pass_unknown_before(Tag end);

  template <typename Container, typename Item, typename Body>
  void write_row(const Item& item, const Body& body) {
    if constexpr (requires { typename Container::mapped_type; }) {
      auto key = item.first;
      body(*this, key, const_cast<typename Container::mapped_type&>(item.second));
    } else {
      body(*this, const_cast<Item&>(item));
    }
  }
  template <typename Container, typename Body>
  void read_row(Container& items, const Body& body) {
    if constexpr (requires { typename Container::mapped_type; }) {
      std::pair<typename Container::key_type, typename Container::mapped_type> item{};
      body(*this, item.first, item.second);
      require(items.insert(std::move(item)).second);
    } else {
      typename Container::value_type item{};
      body(*this, item);
      items.insert(items.end(), std::move(item));
    }
  }

  Encoder* out_ = nullptr;
  std::size_t start_ = 0;
  Decoder in_{Bytes()};
  Tag last_ = 0;
  UnknownFields* unknown_ = nullptr;
  std::size_t unknown_room_ = 0;
  bool is_unsupported_ = false;
};

/// A record follows its length.
template <typename T>
void encode_fields(Encoder& out, const T& record, void (*describe)(Fields&, T&)) {
  Fields fields(out);
  describe(fields, const_cast<T&>(record));
  fields.finish();
}

template <typename T>
[[nodiscard]] Decoded decode_fields(Decoder& in, T& record, void (*describe)(Fields&, T&)) {
  Fields fields(in.bytes(in.count()));
  fields.require(in.ok());
  describe(fields, record);
  return fields.finish();
}

}  // namespace varve
