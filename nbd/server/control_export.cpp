#include "nbd/server/control_export.h"

#include <algorithm>

namespace varve {
namespace {

Failure out_of_turn() {
  return fail(Errc::invalid,
              "write one control request at offset 0, then read at offset 0 until its reply ends");
}

}  // namespace

bool may_control(const ServerOptions& options, const Peer& peer, const User& user) {
  if (const AccessRules* rules = options.admittance.rules.get()) {
    return options.control && rights_of(rules, user).has_any();
  }
  if (peer.is_authenticated) return static_cast<bool>(options.control);
  return options.control && options.authorize && peer.credentials &&
         options.authorize(*peer.credentials);
}

Task<Result<>> ControlExport::write(std::uint64_t offset, Bytes data) {
  if (offset != 0 || mid_call_) co_return out_of_turn();
  mid_call_ = true;
  calls_.spawn(call_handler(std::string(wire::text_of(data))));
  co_return Result<>();
}

Task<> ControlExport::call_handler(std::string request) {
  Caller caller{.may_name_files = user_.is_owner,
                .actor = actor_,
                .rights = rights_of(options_.admittance.rules.get(), user_)};
  caller.progress = [this](std::string text) {
    progress_ = std::move(text);
    has_update_.notify_all();
  };
  caller.is_gone = [this] { return cancelled_; };
  caller.keep = [this](std::shared_ptr<void> object) { kept_ = std::move(object); };
  Task<std::string> call = options_.control(std::move(request), std::move(caller));
  reply_ = co_await call;
  has_update_.notify_all();
}

Task<Result<>> ControlExport::read(std::uint64_t offset, MutableBytes into) {
  if (offset != 0 || into.size() <= wire::kControlHeaderBytes || !mid_call_ || reading_) {
    co_return out_of_turn();
  }
  reading_ = true;
  while (!outgoing_) {
    if (progress_) {
      outgoing_ = Outgoing{wire::ControlFrame::Kind::progress, std::move(*progress_)};
      progress_.reset();
    } else if (reply_) {
      outgoing_ = Outgoing{wire::ControlFrame::Kind::reply, std::move(*reply_)};
      reply_.reset();
    } else {
      co_await has_update_.wait();
    }
  }
  reading_ = false;
  write_frame(*outgoing_, into);
  co_return Result<>();
}

std::size_t ControlExport::unpadded_size(Bytes frame) const {
  const std::optional<wire::ControlFrame> parsed = wire::parse_control_frame(frame);
  return parsed ? wire::kControlHeaderBytes + parsed->text.size() : frame.size();
}

void ControlExport::write_frame(Outgoing& message, MutableBytes into) {
  const std::string_view piece =
      std::string_view(message.text).substr(message.sent, into.size() - wire::kControlHeaderBytes);
  message.sent += piece.size();
  const bool is_last_piece = message.sent == message.text.size();

  wire::Message frame;
  wire::append_control_frame(frame, {message.kind, is_last_piece, piece});
  std::fill(std::ranges::copy(frame, into.begin()).out, into.end(), std::byte{0});

  if (!is_last_piece) return;
  mid_call_ = message.kind != wire::ControlFrame::Kind::reply;
  outgoing_.reset();
}

Task<> ControlExport::finish() {
  cancelled_ = true;
  return calls_.join();
}

}  // namespace varve
