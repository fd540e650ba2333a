#include "nbd/cli/import_export.h"

#include <csignal>

#include "nbd/cli/console.h"
#include "nbd/control/words.h"
#include "nbd/host/identity.h"
#include "nbd/image/sink.h"
#include "nbd/image/source.h"
#include "nbd/wire/json.h"
#include "store/api/limits.h"

namespace varve {
namespace {

/// A volume that takes a pipe starts with this size, doubles as needed, and is cut at the end.
constexpr std::uint64_t kFirstPipeVolumeBytes = 16 * kMiB;

Result<Json> ask(Session& session, const Json& request) {
  return session.call(request, [](const std::string& /*progress*/) {});
}

Result<> check_is_not_the_store(const Invocation& invocation) {
  const std::string image = invocation.request.at("image");
  if (image == "-" || is_nbd_uri(image) || !is_same_target(image, invocation.store)) return {};
  return fail(Errc::invalid, "{} is the store itself; name another image", quote_path(image));
}

class Import {
 public:
  Import(Session& session, const Json& request, ImageSource& source)
      : session_(session), request_(request), volume_(request.at("volume")), source_(source) {}

  Result<Json> run() {
    VARVE_TRY(look_ahead());
    if (!ahead_) return fail(Errc::invalid, "the image is empty");
    VARVE_TRY(open_or_create());
    const Result<> copied = copy();
    if (copied) {
      return Json{{"name", volume_},
                  {"created", is_created_},
                  {"size_bytes", done_bytes_},
                  {"logical_bytes", data_bytes_},
                  {"wire_bytes", wire_bytes_}};
    }
    client_.reset();
    if (is_created_ &&
        ask(session_, {{"command", "remove"}, {"volume", volume_}, {"force", true}})) {
      return fail(copied.error().code, "{}; the new volume was removed", copied.error().message);
    }
    if (!has_begun_) return failure_of(copied);
    return fail(copied.error().code, "{}; {} may hold a part of the image", copied.error().message,
                quote(volume_));
  }

 private:
  Result<> look_ahead() {
    return source_.next().map([this](std::optional<PlainBlock> next) { ahead_ = std::move(next); });
  }

  Result<> connect() {
    return session_.open_chunks(volume_).map(
        [this](ChunkClient client) { client_ = std::make_unique<ChunkClient>(std::move(client)); });
  }

  void disconnect() { wire_bytes_ += std::exchange(client_, nullptr)->wire_bytes(); }

  Result<> open_or_create() {
    Result<> opened = connect();
    if (opened) return check_is_blank_or_forced();
    if (opened.error().code != Errc::not_found) return opened;
    Json create{{"command", "create"},
                {"volume", volume_},
                {"size_bytes", source_.size().value_or(kFirstPipeVolumeBytes)}};
    for (const char* field : {"compress", "shard"}) {
      if (request_.contains(field)) create[field] = request_.at(field);
    }
    VARVE_TRY(ask(session_, create));
    is_created_ = is_blank_ = true;
    return {};
  }

  Result<> check_is_blank_or_forced() {
    old_size_ = client_->volume().size_bytes;
    if (request_.contains("force")) return {};
    const Range whole{0, old_size_};
    is_blank_ = true;
    return client_->fetch({&whole, 1}, [this](const Blob& batch) -> Result<> {
      if (summarize_batch(batch).value_or(BatchSummary{.data_bytes = 1}).data_bytes == 0) return {};
      return fail(Errc::exists, "{} holds data; pass --force to overwrite it", quote(volume_));
    });
  }

  /// A connection keeps the size that it began with.
  Result<> resize(std::uint64_t size_bytes, bool shrinks) {
    disconnect();
    const Result<Json> resized = ask(session_, {{"command", "resize"},
                                                {"volume", volume_},
                                                {"size_bytes", size_bytes},
                                                {"force", shrinks}});
    if (resized) return connect();
    return fail(resized.error().code, "cannot resize {} to {} bytes for the image: {}",
                quote(volume_), size_bytes, resized.error().message);
  }

  /// Gives nothing once the volume is too small for the next block.
  Result<std::optional<PlainBlock>> next_block() {
    while (ahead_ && ahead_->range.end() <= client_->volume().size_bytes) {
      PlainBlock block = std::move(*ahead_);
      VARVE_TRY(look_ahead());
      has_begun_ = true;
      done_bytes_ = block.range.end();
      bar_.show_transfer(done_bytes_, source_.size());
      if (block.data.size() > 0) data_bytes_ += block.range.length;
      if (block.data.size() > 0 || !is_blank_) return block;
    }
    return std::nullopt;
  }

  Result<> copy() {
    if (!client_) VARVE_TRY(connect());
    Packing packing = client_->volume().packing;
    if (const Result<Packing> chosen = parse_compression(request_.value("compress", ""))) {
      packing = {chosen->mode, chosen->level, packing.min_saving_percent};
    }
    while (ahead_) {
      const std::uint64_t needed = source_.size().value_or(ahead_->range.end());
      if (needed > client_->volume().size_bytes) {
        VARVE_TRY(resize(source_.size().value_or(std::min(2 * needed, kMaxVolumeBytes)), false));
      }
      VARVE_TRY(upload(*client_, recipe_for(packing), [this] { return next_block(); }));
    }
    // What was there before must not show behind a shorter image.
    BatchEncoder tail;
    if (!is_blank_) tail.add({.range = between(done_bytes_, old_size_)});
    VARVE_TRY(client_->put(tail.take()));
    VARVE_TRY(client_->flush());
    const std::uint64_t final_size = std::max(old_size_, done_bytes_);
    if (final_size < client_->volume().size_bytes) VARVE_TRY(resize(final_size, true));
    disconnect();
    return {};
  }

  Session& session_;
  const Json& request_;
  std::string volume_;
  ImageSource& source_;
  std::unique_ptr<ChunkClient> client_;
  std::optional<PlainBlock> ahead_;
  ProgressBar bar_;
  std::uint64_t old_size_ = 0;
  std::uint64_t done_bytes_ = 0;
  std::uint64_t data_bytes_ = 0;
  std::uint64_t wire_bytes_ = 0;
  bool is_created_ = false;
  bool is_blank_ = false;
  bool has_begun_ = false;
};

/// NBD says only that an export is missing. The store can say why, and what it has instead.
Failure explain_missing(Session& session, const std::string& name) {
  const Result<Json> found = ask(session, {{"command", "stat"}, {"name", name}});
  if (!found && found.error().code != Errc::not_permitted) return failure_of(found);
  return fail(Errc::not_found, "the store has no volume or snapshot {}", quote(name));
}

}  // namespace

Result<Json> run_import(Session& session, const Invocation& invocation) {
  const Json& request = invocation.request;
  VARVE_TRY(check_is_not_the_store(invocation));
  const Result<std::unique_ptr<ImageSource>> source = open_source(
      request.at("image"),
      {.is_raw = request.contains("raw"), .allows_backing = request.contains("allow_backing")});
  if (!source) return failure_of(source);
  return Import(session, request, **source).run();
}

Result<Json> run_export(Session& session, const Invocation& invocation) {
  const std::string name = invocation.request.at("name");
  const std::string image = invocation.request.at("image");
  const bool force = invocation.request.contains("force");
  VARVE_TRY(check_is_not_the_store(invocation));
  std::ignore = std::signal(SIGPIPE, SIG_IGN);

  Result<ChunkClient> client = session.open_chunks(name);
  if (!client && client.error().code == Errc::not_found) return explain_missing(session, name);
  if (!client) return failure_of(client);
  const std::uint64_t size_bytes = client->volume().size_bytes;
  const OpenedSink sink = is_nbd_uri(image) ? open_nbd_sink(image, size_bytes, force)
                                            : open_file_sink(image, size_bytes, force);
  if (!sink) return failure_of(sink);

  ProgressBar bar;
  std::uint64_t data_bytes = 0;
  VARVE_TRY(download(*client, (*sink)->grain(), [&](Range range, Bytes data) {
    data_bytes += data.size();
    bar.show_transfer(range.end(), size_bytes);
    return (*sink)->put(range, data);
  }));
  VARVE_TRY((*sink)->finish());
  return Json{{"name", name},
              {"size_bytes", size_bytes},
              {"logical_bytes", data_bytes},
              {"wire_bytes", client->wire_bytes()}};
}

bool prints_image(const Invocation& invocation) {
  return invocation.command->name == "export" && is_standard_output(invocation.request.at("image"));
}

}  // namespace varve
