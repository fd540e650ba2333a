#include "nbd/tools/cli/image_import.h"

#include "nbd/protocol/control/volume_messages.h"
#include "nbd/server/host/retry_timer.h"
#include "nbd/tools/cli/console.h"
#include "nbd/tools/process/interruption.h"
#include "store/api/limits.h"

namespace varve {
namespace {

/// A volume that takes a pipe starts with this size, doubles as needed, and is cut at the end.
constexpr std::uint64_t kFirstPipeVolumeBytes = 16 * kMiB;
/// A server needs a moment to notice that a client, or an import that was killed, has gone.
constexpr std::chrono::seconds kTimeToLeave{2};

class Import {
 public:
  Import(Session& session, const ImportArguments& arguments, ImageSource& source)
      : session_(session), arguments_(arguments), volume_(arguments.volume), source_(source) {}

  Result<ImageTotals> run() {
    VARVE_TRY(look_ahead());
    if (!ahead_) return fail(Errc::invalid, "the image is empty");
    VARVE_TRY(open_or_create());
    if (const Result<> copied = copy(); !copied) {
      return fail(copied.error().code, "{}{}", copied.error().message, clean_up(copied.error()));
    }
    return ImageTotals{volume_, done_bytes_, data_bytes_, wire_bytes_, is_created_};
  }

 private:
  using ImportStep = wire::ImportStep;

  Result<> look_ahead() {
    Result<std::optional<PlainBlock>> next = source_.next();
    // A signal can also end the program that feeds the source, and so pass for the image's end.
    const Result<> may_go_on = check_not_interrupted();
    has_source_failed_ = !may_go_on || !next;
    VARVE_TRY(may_go_on);
    if (!next) return failure_of(next);
    ahead_ = std::move(*next);
    return {};
  }

  Result<> connect() {
    return session_.open_chunks(volume_).map(
        [this](ChunkClient client) { client_ = std::make_unique<ChunkClient>(std::move(client)); });
  }

  void disconnect() { wire_bytes_ += std::exchange(client_, nullptr)->wire_bytes(); }

  /// A server of the first release knows none of the steps.
  Result<> tell(ImportStep step) {
    return is_claimed_ ? client_->take_import_step(step) : Result<>();
  }

  Result<> claim(bool force) {
    for (const RetryTimer retry;;) {
      Result<> claimed =
          client_->take_import_step(force ? ImportStep::claim_by_force : ImportStep::claim);
      is_claimed_ = claimed.has_value();
      if (!claimed && claimed.error().code == Errc::unsupported)
        claimed = check_has_no_other_client();
      if (claimed || claimed.error().code != Errc::busy || !retry.wait(kTimeToLeave)) {
        return claimed;
      }
    }
  }

  Result<> check_has_no_other_client() {
    const ListReply listed = session_.call(ListRequest{}).value_or(ListReply{});
    std::size_t count = 0;
    for (const ClientEntry& client : listed.connections) {
      if (client.export_name == volume_) count += client.count;
    }
    if (count <= 1) return {};
    return fail(Errc::busy,
                "{} has clients, and its server is too old to disconnect them for an import; "
                "disconnect them first",
                quote(volume_));
  }

  Result<> open_or_create() {
    Result<> opened = connect();
    if (!opened) return opened.error().code == Errc::not_found ? create() : opened;
    VARVE_TRY(claim(arguments_.force));
    old_size_ = client_->volume().size_bytes;
    return arguments_.force ? Result<>() : check_is_blank();
  }

  Result<> create() {
    CreateRequest create{.volume = volume_,
                         .size_bytes = source_.size().value_or(kFirstPipeVolumeBytes),
                         .shard = arguments_.shard,
                         .incomplete = true};
    if (arguments_.compress) create.settings.set(kCompress, *arguments_.compress);
    Result<VolumeInfo> created = session_.call(create);
    if (!created && created.error().code == Errc::unsupported) {
      create.incomplete = false;
      created = session_.call(create);
    }
    is_created_ = is_blank_ = created.has_value();
    return created ? Result<>() : failure_of(created);
  }

  Result<> check_is_blank() {
    const Result<bool> is_blank = client_->is_blank();
    VARVE_TRY(is_blank);
    is_blank_ = *is_blank;
    if (is_blank_) return {};
    return fail(Errc::exists,
                "{} holds data; import under another name, or pass --force to overwrite it "
                "('varve commit' first keeps it as a snapshot)",
                quote(volume_));
  }

  Result<> resize(std::uint64_t size_bytes, bool shrinks) {
    const auto resized = session_.call<ResizeRequest, VolumeInfo>({volume_, size_bytes, shrinks});
    if (resized) return {};
    return fail(resized.error().code, "cannot resize {} to {} bytes for the image: {}",
                quote(volume_), size_bytes, resized.error().message);
  }

  Result<> grow_to_hold(std::uint64_t end) {
    const std::uint64_t needed = source_.size().value_or(end);
    if (needed <= client_->volume().size_bytes) return {};
    VARVE_TRY(resize(source_.size().value_or(std::min(2 * needed, kMaxVolumeBytes)), false));
    // A connection learns of the new size by a claim, or else by starting anew.
    if (is_claimed_) return tell(ImportStep::claim);
    disconnect();
    return connect();
  }

  /// Gives nothing once the volume is too small for the next block.
  Result<std::optional<PlainBlock>> next_block() {
    while (ahead_ && ahead_->range.end() <= client_->volume().size_bytes) {
      PlainBlock block = std::move(*ahead_);
      VARVE_TRY(look_ahead());
      done_bytes_ = block.range.end();
      bar_.show_transfer(done_bytes_, source_.size());
      if (block.data.size() > 0) data_bytes_ += block.range.length;
      if (block.data.size() > 0 || !is_blank_) return block;
    }
    return std::nullopt;
  }

  Result<> zero_and_finish(Range range) {
    BundleEncoder hole;
    if (range.length > 0) hole.add({.range = range});
    VARVE_TRY(client_->put(hole.take()));
    VARVE_TRY(client_->flush());
    return tell(ImportStep::finish);
  }

  Result<> copy() {
    if (is_created_) {
      VARVE_TRY(connect());
      VARVE_TRY(claim(true));
    }
    Packing packing = client_->volume().packing;
    if (const std::optional<CompressionChoice> chosen = arguments_.compress) {
      packing = {chosen->mode, chosen->level, packing.min_saving_percent};
    }
    while (ahead_) {
      VARVE_TRY(grow_to_hold(ahead_->range.end()));
      if (!has_begun_) VARVE_TRY(tell(ImportStep::begin));
      has_begun_ = true;
      ChunkWriter writer(*client_, packing);
      VARVE_TRY(upload(writer, [this] { return next_block(); }));
    }
    // What was there before must not show behind a shorter image.
    const bool has_old_tail = !is_blank_ && done_bytes_ < old_size_;
    VARVE_TRY(zero_and_finish(has_old_tail ? between(done_bytes_, old_size_) : Range{}));
    is_whole_ = true;
    const std::uint64_t final_size = std::max(old_size_, done_bytes_);
    const bool is_too_large = final_size < client_->volume().size_bytes;
    disconnect();
    return is_too_large ? resize(final_size, true) : Result<>();
  }

  Result<> empty_again() {
    // A write that fails takes its connection along.
    if (!has_source_failed_) {
      disconnect();
      VARVE_TRY(connect());
      VARVE_TRY(claim(false));
    }
    VARVE_TRY(zero_and_finish({0, std::min(done_bytes_, client_->volume().size_bytes)}));
    const bool has_grown = client_->volume().size_bytes > old_size_;
    disconnect();
    if (has_grown && !is_created_) std::ignore = resize(old_size_, true);
    return {};
  }

  /// Returns the end of the message, which says what became of the volume.
  std::string clean_up(const Error& cause) {
    if (is_whole_) return "; the volume holds the whole image, followed by zeroes";
    // If a command has taken the volume away, its name may stand for someone else's data by now.
    const bool is_ours = has_source_failed_ ? client_->drain() && tell(ImportStep::claim)
                                            : cause.code != Errc::closed;
    const RemoveRequest remove{.volume = volume_, .force = true};
    if (is_created_ && is_ours && session_.call(remove)) return "; the new volume was removed";
    if (!has_begun_) return "";
    if (is_blank_ && is_ours && client_ && empty_again()) {
      return fmt::format("; {} is empty again", quote(volume_));
    }
    return fmt::format("; {} may be incomplete", quote(volume_));
  }

  Session& session_;
  const ImportArguments& arguments_;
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
  bool is_claimed_ = false;
  bool has_begun_ = false;
  bool has_source_failed_ = false;
  bool is_whole_ = false;
};

}  // namespace

Result<ImageTotals> import_image(Session& session, const ImportArguments& arguments,
                                 ImageSource& source) {
  return Import(session, arguments, source).run();
}

}  // namespace varve
