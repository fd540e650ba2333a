#include "store/format/format_1.h"

namespace varve::format_1 {
namespace {

WallTime read_time(Decoder& in) {
  return WallTime(std::chrono::seconds(in.up_to(kLatestTime.count())));
}

Settings read_packing(Decoder& in) {
  Settings settings(kCompress, {in.up_to(Compression::zstd), in.up_to(Packing::kMaxZstdLevel)});
  return settings.set(kMinSaving, in.varint());
}

Settings read_schedule(Decoder& in) {
  Settings settings(kCommitEvery, std::chrono::milliseconds(in.up_to(INT64_MAX)));
  KeepRule rule;
  for (const KeepTerm& term : kKeepTerms) rule.*term.count = in.up_to(UINT32_MAX);
  return settings.set(kKeep, rule);
}

GroupMembers read_members(Decoder& in) {
  GroupMembers members(in.up_to(kMaxGroupMembers));
  for (GroupMember& member : members) member = {MemberId{in.varint()}, in.text(kMaxAddressBytes)};
  return members;
}

Round read_round(Decoder& in) {
  return {RoundId{in.varint()},
          in.up_to(kMaxEpoch),
          read_members(in),
          in.text(kMaxNameBytes),
          read_time(in),
          BatchWriterId{in.varint()},
          in.flag(),
          in.flag(),
          in.flag()};
}

// The catalog's fields have the same order in both formats, so these only put tags on them.

void put_number(Fields& out, Tag tag, std::uint64_t number) { out.number(tag, number); }

void copy_numbers(Decoder& in, Fields& out, std::initializer_list<Tag> tags) {
  for (const Tag tag : tags) put_number(out, tag, in.varint());
}

void copy_text(Decoder& in, Fields& out, Tag tag) {
  std::string text = in.text(kMaxNoteBytes);
  out.text(tag, text, kMaxNoteBytes);
}

void copy_rows(Decoder& in, Fields& out, Tag tag, std::size_t columns) {
  std::vector<std::uint64_t> numbers(in.count() * columns);
  for (std::uint64_t& number : numbers) number = in.varint();
  out.rows(tag, numbers, [](Fields& row, std::uint64_t& number) { row.value(number); });
}

void copy_records(Decoder& in, Fields& out, Tag tag, void (*copy)(Decoder&, Fields&)) {
  std::size_t left = in.count();
  out.field(tag, left > 0, [&](Fields& list) {
    for (; left > 0 && in.ok(); --left) list.enclose([&](Fields& record) { copy(in, record); });
  });
}

/// Leaves out initial values, which keeps the catalog of a full store from growing.
void put_settings(Fields& out, Tag tag, const Settings& all) {
  Settings changed;
  for (const Setting* setting : kSettings) {
    if (all.value(*setting) != setting->initial) changed.set_value(*setting, all.value(*setting));
  }
  out.nested(tag, changed, settings_fields);
}

void copy_snapshot(Decoder& in, Fields& out) {
  copy_numbers(in, out, {1, 2});
  copy_text(in, out, 3);
  copy_numbers(in, out, {4});
  put_number(out, 5, in.fixed<std::uint64_t>());
  copy_numbers(in, out, {6});
}

void copy_note(Decoder& in, Fields& out) {
  copy_text(in, out, 1);
  copy_numbers(in, out, {2});
  copy_text(in, out, 3);
}

void copy_group(Decoder& in, Fields& out) {
  GroupMembers members = read_members(in);
  members_field(out, 1, members);
  copy_numbers(in, out, {2, 3, 4, 5});
}

void copy_shard(Decoder& in, Fields& out) {
  copy_numbers(in, out, {1});
  copy_text(in, out, 2);
  copy_numbers(in, out, {3, 4, 5});
  put_settings(out, 6, read_schedule(in));
  copy_records(in, out, 7, copy_snapshot);
  const std::uint64_t lease_id = in.varint();
  out.field(8, lease_id != 0, [&](Fields& lease) {
    put_number(lease, 1, lease_id);
    copy_numbers(in, lease, {2});
    copy_text(in, lease, 3);
    copy_rows(in, lease, 4, 1);
  });
  copy_records(in, out, 9, copy_note);
  std::optional<Round> round = in.flag() ? std::optional(read_round(in)) : std::nullopt;
  out.nested(10, round, round_fields);
  copy_records(in, out, 11, copy_group);
  copy_numbers(in, out, {12});
}

void copy_step(Decoder& in, Fields& out) {
  const std::uint64_t kind = in.varint();
  put_number(out, 1, kind);
  // Only a write has a layer, and it has no target.
  kind == 0 ? copy_numbers(in, out, {2, 3}) : copy_numbers(in, out, {2, 4, 5, 6});
}

void copy_volume(Decoder& in, Fields& out) {
  copy_numbers(in, out, {1, 2});
  copy_text(in, out, 3);
  copy_numbers(in, out, {4, 5});
  put_settings(out, 6, read_packing(in));
  std::uint64_t origin = in.varint();
  std::uint64_t epoch = in.varint();
  if (origin != 0) out.tuple(7, origin, epoch);
  copy_rows(in, out, 8, 2);
  copy_numbers(in, out, {9});
  copy_records(in, out, 10, copy_step);
  copy_rows(in, out, 11, 3);
}

}  // namespace

Superblock decode_superblock(Decoder& in) {
  const auto segment = [&in] { return in.up_to(SegmentId{kMaxSegments}); };
  Superblock superblock{.format = 1, .store = in.fixed<StoreId>()};
  superblock.address = in.fixed<DeviceOffset>();
  superblock.generation = in.fixed<std::uint64_t>();
  superblock.geometry = in.fixed<Geometry>();
  superblock.checkpoint = {.incarnation = in.varint(),
                           .is_final = in.flag(),
                           .crashes = in.varint(),
                           .log = {segment(), in.varint(), segment(), Sequence{in.varint()}},
                           .root = {DeviceOffset{in.varint()}, in.fixed<Checksum>()},
                           .next_page = DeviceOffset{in.varint()}};
  superblock.checkpoint.late_pages.resize(in.count());
  for (PageCount& late : superblock.checkpoint.late_pages) late = {segment(), in.up_to(UINT32_MAX)};
  superblock.self = in.fixed<std::uint64_t>();
  superblock.halves.resize(in.up_to(kMaxHalves));
  for (HalfRecord& half : superblock.halves) {
    half = {in.fixed<std::uint64_t>(), in.flag(), in.text(kMaxPathBytes)};
  }
  // Format 1 has none of these. Its generation bounds what its mirror can have seen.
  superblock.id = superblock.store;
  superblock.sent.generation = superblock.generation;
  if (superblock.generation > 0 && superblock.halves.size() == kMaxHalves &&
      std::ranges::all_of(superblock.halves, &HalfRecord::is_current)) {
    superblock.confirmed.generation = superblock.generation - 1;
  }
  return superblock;
}

Command decode_command(Decoder& in) {
  // The kinds have kept their values, and format 1 has the first sixteen.
  Command command{.kind = in.up_to(Command::Kind{15}),
                  .shard = in.up_to(ShardId{raw(kMaxVolumeId)}),
                  .volume = in.up_to(kMaxVolumeId),
                  .origin = in.up_to(kMaxVolumeId),
                  .epoch = in.up_to(kMaxEpoch),
                  .size_bytes = in.up_to(kMaxVolumeBytes)};
  const Settings packing = read_packing(in);
  const bool creates = command.kind == Command::Kind::create;
  for (const Setting* setting : std::to_array<const Setting*>({&kCompress, &kMinSaving})) {
    if (in.flag() || creates) command.volume_settings.set_value(*setting, packing.value(*setting));
  }
  command.name = in.text(kMaxNameBytes);
  command.shard_name = in.text(kMaxNameBytes);
  const Settings schedule = read_schedule(in);
  if (command.kind == Command::Kind::set) command.shard_settings = schedule;
  command.time = read_time(in);
  command.nonce = in.varint();
  command.lease = LeaseId{in.varint()};
  command.text = in.text(kMaxNoteBytes);
  if (command.is_group_command()) command.round = read_round(in);
  return command;
}

Blob convert_catalog(Decoder& in) {
  const auto next_id = in.fixed<std::uint64_t>();
  const auto next_layer = in.fixed<std::uint64_t>();
  Blob record;
  Encoder out(record);
  Fields catalog(out);
  copy_records(in, catalog, 1, copy_shard);
  copy_records(in, catalog, 2, copy_volume);
  copy_rows(in, catalog, 3, 2);
  put_number(catalog, 4, next_id);
  put_number(catalog, 5, next_layer);
  catalog.finish();
  return record;
}

}  // namespace varve::format_1
