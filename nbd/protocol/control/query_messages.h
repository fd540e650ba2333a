// The commands that only look. A long reply comes in pages, and each but the last has the request
// for the `next` one.
#pragma once

#include "nbd/protocol/control/epoch_messages.h"

namespace varve {

/// The connections of one process to one export.
struct ClientEntry {
  std::string export_name;
  std::string peer;
  std::string program;
  std::string since;
  bool tls = false;
  std::uint64_t count = 0;

  void list_fields(JsonCodec& codec) {
    codec.members("export, peer, program, since, tls, count", export_name, peer, program, since,
                  tls, count);
  }
};

struct ListedVolume {
  VolumeInfo volume;
  Epoch hce{};
  Epoch staging{};
  std::uint64_t snapshot_count = 0;
  VARVE_FIELDS(volume, hce, staging, snapshot_count)
};

struct ListReply {
  std::vector<ListedVolume> volumes;
  std::uint64_t size_bytes = 0;
  std::uint64_t used_bytes = 0;
  std::uint64_t free_bytes = 0;
  std::vector<ClientEntry> connections;
  /// The first release gives none of these.
  std::optional<std::uint64_t> index_bytes;
  std::optional<std::uint64_t> pinned_bytes;
  std::optional<std::vector<PinnedSpace>> pinned;
  std::optional<std::uint64_t> reserved_bytes;
  VARVE_FIELDS(volumes, size_bytes, used_bytes, free_bytes, connections, index_bytes, pinned_bytes,
               pinned, reserved_bytes)
};

struct ListRequest {
  VARVE_REQUEST("list", ListReply)
};

/// The request's name decides the form: there is none, it has no epoch, or it has one.
using StatReply = std::variant<struct StoreStat, struct TimelineStat, struct EpochStat>;

struct StatRequest {
  std::optional<ExportName> name;
  /// The first snapshot to list. With this, the server does not wait for exact figures.
  std::optional<Epoch> from;
  VARVE_REQUEST("stat", StatReply, name, from)
};

struct StoreStat {
  StoreInfo store;
  std::uint64_t volume_count = 0;
  std::vector<ClientEntry> connections;
  std::optional<std::uint64_t> pinned_bytes;
  VARVE_FIELDS(store, volume_count, connections, pinned_bytes)
};

/// What every reply about a name has.
struct ExportStat {
  std::string name;
  ShardEpochs epochs;
  std::vector<VolumeInfo> volumes;
  /// Only if the name is a volume's.
  std::optional<std::uint64_t> size_bytes;
  bool reclaiming = false;
  std::vector<ClientEntry> connections;
  VARVE_FIELDS(name, epochs, volumes, size_bytes, reclaiming, connections)
};

/// A snapshot or an intent log. Only a snapshot has the optional fields.
struct EpochEntry {
  Epoch epoch{};
  Usage usage;
  std::optional<std::string> label;
  std::optional<std::string> time;
  std::optional<bool> held;
  std::optional<std::uint64_t> unique_bytes;
  std::optional<bool> is_protected;
  std::optional<std::vector<std::string>> clones;

  void list_fields(JsonCodec& codec) {
    codec.members("epoch, usage, label, time, held, unique_bytes, protected, clones", epoch, usage,
                  label, time, held, unique_bytes, is_protected, clones);
  }
};

struct TimelineStat {
  ExportStat summary;
  Usage staging_usage;
  Settings settings;
  bool changed = false;
  bool receiving = false;
  Epoch unfinished_group_epoch{};
  std::vector<EpochEntry> snapshots;
  std::vector<EpochEntry> intent_log_usage;
  std::optional<StatRequest> next;
  VARVE_FIELDS(summary, staging_usage, settings, changed, receiving, unfinished_group_epoch,
               snapshots, intent_log_usage, next)
};

struct EpochStat {
  ExportStat summary;
  EpochEntry entry;
  VARVE_FIELDS(summary, entry)
};

struct OperationTotals {
  std::uint64_t requests = 0;
  std::uint64_t errors = 0;
  std::uint64_t bytes = 0;
  std::uint64_t time_ns = 0;
  VARVE_FIELDS(requests, errors, bytes, time_ns)
};

struct TrafficReply {
  StoreInfo store;
  std::map<std::string, OperationTotals> operations;
  std::uint64_t connection_count = 0;
  VARVE_FIELDS(store, operations, connection_count)
};

struct TrafficRequest {
  std::optional<ExportName> name;
  VARVE_REQUEST("traffic", TrafficReply, name)
};

struct JournalLine {
  std::string time;
  std::string user;
  std::string command;
  bool routine = false;
  VARVE_FIELDS(time, user, command, routine)
};

/// For `varve history`. The command "history" is a send's.
struct JournalRequest {
  OptionalName name;
  std::optional<std::uint64_t> from;
  VARVE_REQUEST("journal", struct JournalReply, name, from)
};

struct JournalReply {
  std::vector<JournalLine> entries;
  std::optional<JournalRequest> next;
  VARVE_FIELDS(entries, next)
};

struct DiffRequest {
  SnapshotName from;
  ExportName to;
  std::optional<std::uint64_t> offset;
  VARVE_REQUEST("diff", struct DiffReply, from, to, offset)
};

struct DiffReply {
  std::string from;
  std::string to;
  std::uint64_t size_bytes = 0;
  std::vector<Run> extents;
  std::optional<DiffRequest> next;
  VARVE_FIELDS(from, to, size_bytes, extents, next)
};

}  // namespace varve
