#include "nbd/server/handshake.h"

#include <poll.h>

#include <algorithm>
#include <span>

#include "nbd/protocol/wire/chunks.h"
#include "nbd/protocol/wire/watch.h"
#include "nbd/server/access/guard.h"
#include "nbd/server/chunk_export.h"
#include "nbd/server/control_export.h"
#include "nbd/server/reply_queue.h"
#include "nbd/server/watch_export.h"

namespace varve {
namespace {

using wire::Option;
using wire::OptionReply;

constexpr std::size_t kMaxOptionBytes = ReceiveBuffer::kNarrowBytes;
/// A longer option is read and refused up to this size. Beyond it we hang up.
constexpr std::size_t kMaxSkippedOptionBytes = kMiB;

/// LIST is answered page by page, so that a client that stalls in the middle holds little memory.
constexpr std::size_t kFullPageNames = 64;
constexpr std::size_t kMaxVolumesForSnapshots = 64;
constexpr std::size_t kListedSnapshots = 16;

void add_newest_snapshots(const Store& store, const VolumeInfo& volume,
                          std::vector<std::string>& names) {
  const Result<ShardInfo> shard = store.shard(volume.name);
  if (!shard) return;
  const std::span<const SnapshotInfo> all = shard->snapshots;
  for (const SnapshotInfo& snapshot : all.last(std::min(all.size(), kListedSnapshots))) {
    const ExportName name{volume.name, ExportName::Kind::snapshot, snapshot.epoch};
    const Result<std::vector<VolumeInfo>> held = store.volumes_at(name);
    if (!held || std::ranges::count(*held, volume.name, &VolumeInfo::name) == 0) continue;
    names.push_back(to_string(name));
    if (!snapshot.label.empty()) names.push_back(volume.name + "@" + snapshot.label);
  }
}

/// The names that LIST gives: every volume and, in a store of few volumes, its newest snapshots.
/// Gives the page that follows `last_volume`, and advances that. Empty at the end of the list.
std::vector<std::string> list_exports(const Store& store, const Rights& rights,
                                      std::string& last_volume) {
  std::vector<VolumeInfo> volumes = store.volumes();
  std::erase_if(volumes, [&](const VolumeInfo& it) { return rights.on(it.name) == Right::none; });
  std::vector<std::string> names;
  for (const VolumeInfo& volume : volumes) {
    if (volume.name <= last_volume) continue;
    names.push_back(volume.name);
    last_volume = volume.name;
    if (volumes.size() <= kMaxVolumesForSnapshots) add_newest_snapshots(store, volume, names);
    if (names.size() >= kFullPageNames) break;
  }
  return names;
}

/// STARTTLS is supported only where TLS is offered, and is handled before this is asked.
bool is_supported(Option option) {
  return option == Option::export_name || option == Option::abort || option == Option::list ||
         option == Option::info || option == Option::go || option == Option::structured_reply ||
         option == Option::list_meta_context || option == Option::set_meta_context;
}

Failure no_rule_for(const User& user) {
  if (user.name.empty()) return fail(Errc::unsupported, "this server has access rules, so use TLS");
  return fail(Errc::unsupported, "this server has no access rule for the user {}",
              quote(user.name));
}

}  // namespace

Task<Result<Negotiated>> Handshake::run() {
  VARVE_CO_TRY(co_await greet());
  while (!negotiated_.opened) {
    const Result<> taken = co_await take_option();
    // Before the client is told, so that its connections join in the order in which it made them.
    if (negotiated_.opened) join_writers();
    VARVE_CO_TRY(co_await send_replies());
    if (!taken) co_return failure_of(taken);
  }
  co_return std::move(negotiated_);
}

void Handshake::join_writers() {
  const Export& opened = *negotiated_.opened;
  const std::optional<ExportName> subject = opened.subject();
  if (!subject || !opened.may_write() ||
      (opened.properties().flags & wire::export_flag::kReadOnly) != 0) {
    return;
  }
  negotiated_.writer = std::make_unique<Writer>(server_.write_order, subject->volume,
                                                opened.writer_id(), stream_, disconnect_);
}

Task<Result<>> Handshake::greet() {
  wire::append_greeting(replies_);
  VARVE_CO_TRY(co_await send_replies());
  VARVE_CO_TRY(co_await input_.fill(wire::kClientFlagsBytes));
  const auto flags = wire::load<std::uint32_t>(input_.take(wire::kClientFlagsBytes));
  if ((flags & ~std::uint32_t{wire::handshake_flag::kAll}) != 0) {
    co_return fail(Errc::invalid,
                   "it sent the unknown flags {:#x}, so it is probably not an NBD client", flags);
  }
  wants_padding_ = (flags & wire::handshake_flag::kNoZeroes) == 0;
  co_return Result<>();
}

Task<Result<>> Handshake::take_option() {
  VARVE_CO_TRY(co_await input_.fill(wire::kOptionHeaderBytes));
  const auto header = wire::parse_option_header(input_.take(wire::kOptionHeaderBytes));
  if (!header) co_return fail(Errc::invalid, "it sent something other than an option");
  const Option option = header->option;
  if (option == Option::set_meta_context) selection_.reset();

  if (header->length >
      (option == Option::export_name ? wire::kMaxStringBytes : kMaxSkippedOptionBytes)) {
    co_return fail(Errc::invalid, "it sent an option of {} bytes, which is too long",
                   header->length);
  }
  if (option == Option::start_tls && tls_ != nullptr) {
    if (header->length == 0 && !stream_.peer().is_authenticated) co_return co_await start_tls();
    reply(option, OptionReply::invalid, "STARTTLS may be sent only once, and must have no data");
    co_return co_await input_.skip(header->length);
  }
  if (option != Option::abort && must_start_tls()) co_return co_await demand_tls(*header);
  if (option == Option::list && header->length == 0) co_return co_await list();
  if (is_supported(option) && header->length <= kMaxOptionBytes) {
    VARVE_CO_TRY(co_await input_.fill(header->length));
    co_return answer(option, input_.take(header->length));
  }

  VARVE_CO_TRY(co_await input_.skip(header->length));
  if (is_supported(option)) {
    reply(option, OptionReply::too_big, "an option can have at most 16 KiB");
  } else {
    reply(option, OptionReply::unsupported,
          option == Option::start_tls ? "this server has no TLS" : "");
  }
  co_return Result<>();
}

bool Handshake::must_start_tls() const {
  return tls_ != nullptr && !stream_.peer().is_authenticated && !stream_.peer().credentials;
}

Task<Result<>> Handshake::demand_tls(wire::OptionHeader header) {
  if (header.option == Option::export_name) {
    co_return fail(Errc::not_permitted, "it asked for an export without TLS, which is required");
  }
  reply(header.option, OptionReply::tls_required, "this server requires TLS; use an nbds:// URI");
  co_return co_await input_.skip(header.length);
}

Task<Result<>> Handshake::start_tls() {
  // Anyone on the way could have put these bytes there, and they would pass for the client's.
  if (input_.size() > 0) co_return fail(Errc::invalid, "it sent plain text after STARTTLS");
  reply(Option::start_tls, OptionReply::ack);
  VARVE_CO_TRY(co_await send_replies());
  negotiated_ = Negotiated();
  selection_.reset();
  VARVE_CO_TRY(co_await tls_->start(server_.options.admittance.tls));
  if (!tls_->is_admitted_by(*server_.options.admittance.tls)) {
    co_return fail(Errc::not_permitted, "its key or certificate is no longer accepted");
  }
  user_ = co_await identify(server_.executor, stream_.peer());
  co_return Result<>();
}

Task<Result<>> Handshake::send_replies() {
  wire::Message message = std::exchange(replies_, {});
  co_return co_await send_all(stream_, message);
}

Task<Result<>> Handshake::list() {
  std::string last_volume;
  while (access_ == Access::everyone) {
    const std::vector<std::string> names = list_exports(server_.store, rights(), last_volume);
    if (names.empty()) break;
    for (const std::string& name : names) wire::append_listed_export(replies_, name);
    VARVE_CO_TRY(co_await send_replies());
  }
  reply(Option::list, OptionReply::ack);
  co_return Result<>();
}

Result<> Handshake::answer(Option option, Bytes data) {
  if (option == Option::export_name) return open_by_name(data);
  if (option == Option::abort) {
    reply(option, OptionReply::ack);
    return fail(Errc::closed, "the client has left");
  }
  if (option == Option::info || option == Option::go) {
    describe_or_open(option, data);
  } else if (option == Option::list_meta_context || option == Option::set_meta_context) {
    negotiate_contexts(option, data);
  } else if (option == Option::structured_reply && data.empty()) {
    negotiated_.style = wire::ReplyStyle::structured;
    reply(option, OptionReply::ack);
  } else {
    reply(option, OptionReply::invalid, "this option takes no data");
  }
  return {};
}

Result<> Handshake::open_by_name(Bytes name) {
  Result<std::unique_ptr<Export>> opened = open(wire::text_of(name));
  if (!opened) return failure_of(opened);
  VARVE_TRY((*opened)->enter());
  negotiated_.opened = std::move(*opened);
  wire::append_export_properties(replies_, properties_for(*negotiated_.opened, negotiated_.style),
                                 wants_padding_);
  return {};
}

void Handshake::describe_or_open(Option option, Bytes data) {
  const std::optional<wire::ExportQuery> query = wire::parse_export_query(data);
  if (!query) {
    return reply(option, OptionReply::invalid,
                 "the name or the lengths in this option are malformed");
  }
  // INFO must leave the selection for the GO that follows.
  std::unique_ptr<DiskExport> kept = option == Option::info ? std::move(selection_) : nullptr;
  Result<std::unique_ptr<Export>> opened = open(query->name);
  if (kept) selection_ = std::move(kept);
  if (!opened) return refuse_export(option, opened.error());
  if (const Result<> entered = option == Option::go ? (*opened)->enter() : Result<>(); !entered) {
    server_.warn(fmt::format("refused {}: {}", stream_.peer().name, entered.error().message));
    return reply(option, OptionReply::policy, entered.error().message);
  }
  wire::append_export_info(replies_, option, properties_for(**opened, negotiated_.style));
  if (query->wants_name) wire::append_canonical_name(replies_, option, (*opened)->canonical_name());
  reply(option, OptionReply::ack);
  if (option == Option::go) negotiated_.opened = std::move(*opened);
}

void Handshake::negotiate_contexts(Option option, Bytes data) {
  const bool selects = option == Option::set_meta_context;
  const std::optional<wire::ContextQuery> query = wire::parse_context_query(data);
  if (!query) {
    return reply(option, OptionReply::invalid,
                 "the names or the lengths in this option are malformed");
  }
  if (selects && negotiated_.style != wire::ReplyStyle::structured) {
    return reply(option, OptionReply::invalid, "negotiate structured replies first");
  }
  if (query->name == wire::kControlExport || query->name.starts_with(wire::kChunkExportPrefix) ||
      query->name.starts_with(wire::kWatchExportPrefix)) {
    return reply(option, OptionReply::ack);
  }
  Result<std::unique_ptr<DiskExport>> disk = open_disk(query->name);
  if (!disk) return refuse_export(option, disk.error());
  const Result<std::vector<std::string>> names =
      selects ? (*disk)->select_contexts(query->contexts) : (*disk)->list_contexts(query->contexts);
  if (!names) return reply(option, OptionReply::too_big, names.error().message);
  std::uint32_t id = 0;
  for (const std::string& name : *names) {
    wire::append_context(replies_, option, selects ? ++id : 0, name);
  }
  reply(option, OptionReply::ack);
  if (selects && !names->empty()) {
    selection_ = std::move(*disk);
    selection_name_ = query->name;
  }
}

void Handshake::reply(Option option, OptionReply type, std::string_view text) {
  wire::append_option_reply(replies_, option, type, text);
}

void Handshake::refuse_export(Option option, const Error& error) {
  reply(option, error.code == Errc::unsupported ? OptionReply::policy : OptionReply::unknown_export,
        error.message);
}

Result<std::unique_ptr<Export>> Handshake::open(std::string_view name) {
  if (selection_ && name == selection_name_) return std::move(selection_);
  if (name.starts_with(wire::kChunkExportPrefix)) return open_chunks(name);
  if (name.starts_with(wire::kWatchExportPrefix)) {
    name.remove_prefix(wire::kWatchExportPrefix.size());
    Result<std::unique_ptr<DiskExport>> plain = open_disk(name);
    if (!plain) return failure_of(plain);
    return std::make_unique<WatchExport>(std::move(*plain), server_.store.commanded());
  }
  if (name != wire::kControlExport) return open_disk(name);
  if (is_controller()) {
    return std::make_unique<ControlExport>(server_.executor, server_.options, stream_.peer(),
                                           user_);
  }
  if (server_.options.admittance.rules) return no_rule_for(user_);
  return fail(Errc::unsupported,
              "commands are accepted only over TLS, or on a Unix socket from users who may write "
              "the store's file");
}

bool Handshake::is_controller() const {
  return may_control(server_.options, stream_.peer(), user_);
}

Result<std::unique_ptr<Export>> Handshake::open_chunks(std::string_view name) {
  name.remove_prefix(wire::kChunkExportPrefix.size());
  Result<std::unique_ptr<DiskExport>> plain =
      name.starts_with(wire::kReadOnlyExportPrefix)
          ? open_disk(name)
          : attach(is_controller() ? wire::parse_qualified_name(name) : parse_export_name(name),
                   "");
  if (!plain) return failure_of(plain);
  const auto may_force = [&options = server_.options, &user = user_](const std::string& volume) {
    return rights_of(options.admittance.rules.get(), user).on(volume) >= Right::manage;
  };
  return std::make_unique<ChunkExport>(std::move(*plain), may_force);
}

Result<> Handshake::check_may_open_disks() const {
  if (!rights().has_any()) return no_rule_for(user_);
  if (access_ == Access::everyone || is_controller()) return {};
  return fail(Errc::unsupported, "this socket is only for users who may write the store's file");
}

Result<std::unique_ptr<DiskExport>> Handshake::open_disk(std::string_view name) {
  const bool is_read_only = name.starts_with(wire::kReadOnlyExportPrefix);
  if (is_read_only) name.remove_prefix(wire::kReadOnlyExportPrefix.size());
  std::string_view writer_id;
  if (name.starts_with(wire::kWriterExportPrefix)) {
    name.remove_prefix(wire::kWriterExportPrefix.size());
    const std::size_t slash = name.find('/');
    if (slash == 0 || slash == std::string_view::npos) {
      return fail(Errc::invalid, "this export's name must have the form +writer/ID/NAME");
    }
    writer_id = name.substr(0, slash);
    name.remove_prefix(slash + 1);
  }
  const VolumeId volume = wire::take_volume_id(name);
  Result<ExportName> parsed = parse_export_name(name);
  if (parsed) parsed->volume = volume;
  if (parsed) parsed->is_read_only = is_read_only;
  return attach(std::move(parsed), writer_id);
}

Result<std::unique_ptr<DiskExport>> Handshake::attach(Result<ExportName> name,
                                                      std::string_view writer_id) {
  VARVE_TRY(check_may_open_disks());
  VARVE_TRY(name);
  const Rights granted = rights();
  const Guard guard(server_.store, granted);
  // An id or the empty name stands for a volume only in the eyes of one who may read it.
  const Result<VolumeInfo> meant = name->volume != VolumeId{} || !name->name.empty()
                                       ? server_.store.volume(name->volume)
                                       : server_.store.volume(name->name);
  if (meant && granted.on(meant->name) >= Right::read) {
    name->name = meant->name;
  } else {
    name->volume = {};
  }
  if (!guard.sees_all() && (name->name.empty() || granted.on(name->name) == Right::none)) {
    return fail(Errc::unsupported, "{}",
                granted.refusal(Right::read, quote(name->name)).value().message);
  }
  name->is_read_only = name->is_read_only || granted.on(name->name) < Right::write;

  const Peer& peer = stream_.peer();
  Store store = server_.store.acting_for(actor_of(user_, peer));
  Result<std::unique_ptr<DiskExport>> disk =
      DiskExport::open(server_.executor, store, peer, *name, disconnect_);
  if (!disk) return Failure(guard.redacted(disk.error(), '"' + to_string(*name) + '"'));
  // One user's id must not end the connections of another.
  WriterIdentity writer = writer_of(user_, peer, writer_id);
  if (!writer_id.empty()) (*disk)->set_writer_id(std::to_string(writer.id));
  if ((*disk)->may_write()) {
    (*disk)->disk().set_writer(std::move(writer),
                               [&stream = stream_] { return stream.has_event(POLLRDHUP); });
  }
  return disk;
}

}  // namespace varve
