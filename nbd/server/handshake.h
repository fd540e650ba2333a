// The first phase of a connection: fixed newstyle negotiation, up to the choice of an export.
#pragma once

#include <memory>
#include <string>

#include "nbd/protocol/tls/tls_stream.h"
#include "nbd/server/disk_export.h"
#include "nbd/server/options.h"
#include "nbd/server/receive_buffer.h"
#include "nbd/server/write_order.h"

namespace varve {

/// What all connections of a server share.
struct ServerContext {
  Executor& executor;
  Store& store;
  const ServerOptions& options;
  Budget& budget;
  Traffic& traffic;
  WriteOrder& write_order;
  /// Logs what a client may be unable to show its user.
  std::function<void(const std::string&)> warn;
};

/// What a handshake has agreed on.
struct Negotiated {
  std::unique_ptr<Export> opened;
  wire::ReplyStyle style = wire::ReplyStyle::simple;
  /// Only if the export can change a volume.
  std::unique_ptr<Writer> writer;
};

class Handshake {
 public:
  /// `disconnect` is called if the store takes the export away, then or later. `tls` is the same
  /// object as `stream`, or null if this client is not offered TLS. TLS changes `user`, which must
  /// outlive the export.
  Handshake(ServerContext server, Access access, ByteStream& stream, TlsStream* tls,
            ReceiveBuffer& input, User& user, std::function<void()> disconnect)
      : server_(server),
        access_(access),
        stream_(stream),
        tls_(tls),
        input_(input),
        user_(user),
        disconnect_(std::move(disconnect)) {}

  /// Fails with Errc::closed if the client leaves, and otherwise with what it did wrong.
  Task<Result<Negotiated>> run();

 private:
  Task<Result<>> greet();
  Task<Result<>> take_option();
  void join_writers();
  Task<Result<>> send_replies();
  Task<Result<>> list();
  Task<Result<>> start_tls();
  [[nodiscard]] bool must_start_tls() const;
  Task<Result<>> demand_tls(wire::OptionHeader header);

  /// These add to replies_.
  [[nodiscard]] Result<> answer(wire::Option option, Bytes data);
  [[nodiscard]] Result<> open_by_name(Bytes name);
  void describe_or_open(wire::Option option, Bytes data);
  void negotiate_contexts(wire::Option option, Bytes data);
  void reply(wire::Option option, wire::OptionReply type, std::string_view text = {});
  void refuse_export(wire::Option option, const Error& error);

  [[nodiscard]] Result<std::unique_ptr<Export>> open(std::string_view name);
  [[nodiscard]] Result<std::unique_ptr<Export>> open_chunks(std::string_view name);
  [[nodiscard]] Result<std::unique_ptr<DiskExport>> open_disk(std::string_view name);
  /// Gives a read-only export to a user who may only read the volume.
  [[nodiscard]] Result<std::unique_ptr<DiskExport>> attach(Result<ExportName> name,
                                                           std::string_view writer_id);
  [[nodiscard]] Result<> check_may_open_disks() const;
  [[nodiscard]] bool is_controller() const;
  [[nodiscard]] Rights rights() const {
    return rights_of(server_.options.admittance.rules.get(), user_);
  }

  ServerContext server_;
  Access access_;
  ByteStream& stream_;
  TlsStream* tls_;
  ReceiveBuffer& input_;
  User& user_;
  std::function<void()> disconnect_;
  wire::Message replies_;
  Negotiated negotiated_;
  bool wants_padding_ = true;
  /// The export on which contexts were selected, kept open so that its snapshots stay.
  std::unique_ptr<DiskExport> selection_;
  std::string selection_name_;
};

}  // namespace varve
