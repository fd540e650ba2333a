// `varve import` and `varve export`.

#include "tests/nbd/tools/cli/image_test.h"

#include "tests/support/loop_device.h"

namespace varve::test {
namespace {

class ImageBothWaysTest : public BothWaysTest {
 protected:
  std::string image = scratch.path("image");
  std::string out = scratch.path("out");
};

INSTANTIATE_TEST_SUITE_P(, ImageBothWaysTest, ::testing::Values(Way::offline, Way::served),
                         BothWaysTest::name_of);

TEST_P(ImageBothWaysTest, AFileGoesInAndOutWithItsHoles) {
  const std::string data = sample_image();
  write_file(image, data);
  const Json imported = json("import", {"new", image, "--compress", "zstd:5"});
  EXPECT_EQ(imported.at("size_bytes"), data.size());
  EXPECT_LT(imported.at("wire_bytes"), kMiB);
  const Json volume = json("stat", {"new"});
  EXPECT_EQ(volume.at("volumes").at(0).at("compress"), "zstd:5");
  EXPECT_LT(volume.at("logical_bytes"), 2 * kMiB);
  EXPECT_TRUE(same_bytes(read("new", 0, data.size()), data));

  text("commit", {"new"});
  write("new", 0, "later");
  EXPECT_LT(json("export", {"new@1", out}).at("wire_bytes"), kMiB);
  EXPECT_TRUE(same_bytes(read_file(out), data));
  EXPECT_LT(allocated_bytes(out), 2 * kMiB);
}

TEST_P(ImageBothWaysTest, NothingIsOverwrittenWithoutForce) {
  write_file(image, "new data");
  write("disk", 7 * kMiB, "old data");
  EXPECT_TRUE(refused(attempt("import", {"disk", image}), "--force"));
  EXPECT_EQ(read("disk", 0, 8), zeroes(8));
  EXPECT_TRUE(refused(attempt("export", {"disk", image}), "--force"));
  EXPECT_TRUE(refused(attempt("export", {"disk", store, "--force"}), "the store itself"));
  EXPECT_TRUE(refused(attempt("export", {"dusk", image, "--force"}), "'disk'"));

  text("import", {"disk", image, "--force"});
  text("export", {"disk", image, "--force"});
  EXPECT_TRUE(same_bytes(read_file(image), "new data" + zeroes((8 * kMiB) - 8)));
}

TEST_P(ImageBothWaysTest, APipeOfUnknownLengthGivesAVolumeOfThatLength) {
  write_file(image, sample_image());
  const Outcome piped = in_shell(store, scratch, R"(
      all() { head -c 20M /dev/zero; cat image; }
      all | varve import "$store" new - && varve export "$store" new - | cmp - <(all) &&
      varve export "$store" new /dev/stdout >out && all | cmp - out)");
  EXPECT_EQ(piped.status, 0) << piped;
}

TEST_F(ImageTest, DiskImagesAreReadThroughQemu) {
  for (const std::string format : {"qcow2", "vmdk", "vhdx", "vdi", "qed", "vpc"}) {
    const std::string path = scratch.path("odd:name," + format);
    must_run({"qemu-img", "convert", "-f", "raw", "-O", format, image, path});
    text("import", {format, path});
    EXPECT_TRUE(same_bytes(exported(format).substr(0, data.size()), data)) << format;
    EXPECT_TRUE(
        refused(shell("varve import \"$store\" no - < <(cat ./odd*" + format + ")"), "pipe"));
  }
  ASSERT_EQ(shell("qemu-img convert -O vpc -o subformat=fixed,force_size image fixed").status, 0);
  text("import", {"fixed", scratch.path("fixed")});
  EXPECT_TRUE(same_bytes(exported("fixed"), data));
}

/// As VirtualBox and Azure write it: the geometry is rounded down, and the size is exact.
void give_vhd_footer_a_short_geometry(std::string& vhd, std::size_t at) {
  vhd.replace(at + 28, 4, "vbox");
  vhd.replace(at + 56, 4, std::string("\0\x70\4\x11", 4));
  vhd.replace(at + 64, 4, zeroes(4));
  std::uint32_t sum = 0;
  for (const char byte : vhd.substr(at, 512)) sum += static_cast<unsigned char>(byte);
  for (std::size_t i = 0; i < 4; ++i) vhd[at + 67 - i] = static_cast<char>(~sum >> (8 * i));
}

TEST_F(ImageTest, AVhdKeepsWhatLiesBeyondItsLastCylinder) {
  for (const std::string kind : {"fixed", "dynamic"}) {
    const std::string path = scratch.path(kind);
    must_run(
        {"qemu-img", "convert", "-O", "vpc", "-o", "force_size,subformat=" + kind, image, path});
    std::string vhd = read_file(path);
    give_vhd_footer_a_short_geometry(vhd, vhd.size() - 512);
    if (kind == "dynamic") give_vhd_footer_a_short_geometry(vhd, 0);
    write_file(path, vhd);
    text("import", {kind, path});
    EXPECT_TRUE(same_bytes(exported(kind), data)) << kind;
  }
}

TEST_F(ImageTest, AnImageThatNamesOtherFilesNeedsTrust) {
  for (const std::string options :
       {"qcow2 -b image -F raw made", "qed -b image -F raw made", "qcow2 -o data_file=side made 1M",
        "vmdk -o subformat=monolithicFlat made 1M", "vmdk -b base -F vmdk made"}) {
    ASSERT_EQ(shell("qemu-img create -f vmdk base 1M && qemu-img create -f " + options).status, 0);
    EXPECT_TRUE(refused(attempt("import", {"new", scratch.path("made")}), "--allow-backing"))
        << options;
  }
  ASSERT_EQ(shell("qemu-img create -f qcow2 -b image -F raw made").status, 0);
  text("import", {"new", scratch.path("made"), "--allow-backing"});
  EXPECT_TRUE(same_bytes(exported("new"), data));
}

TEST_F(ImageTest, AnImageThatCannotBeReadIsRefusedWithTheReason) {
  write_file(image, std::string("QFI\xfb\0\0\0\x09", 8) + zeroes(1000));
  EXPECT_TRUE(refused(attempt("import", {"new", image}), "version 9"));
  EXPECT_TRUE(refused(shell(R"(PATH=${0%/*} varve import "$store" new image)"), "not installed"));
  EXPECT_TRUE(refused(attempt("import", {"new", "-"}), "empty"));
  EXPECT_TRUE(refused(attempt("import", {"new", scratch.path()}), "cannot read"));
  EXPECT_EQ(json("list").at("volumes").size(), 1);
}

TEST_F(ImageTest, CompressedFilesAreNeverTakenAsRawUnasked) {
  write_file(image, compressible(9000, 1));
  for (const std::string tool : {"gzip", "xz", "zstd"}) {
    ASSERT_EQ(shell(tool + " <image >packed").status, 0);
    EXPECT_TRUE(refused(attempt("import", {tool, scratch.path("packed")}), tool));
    EXPECT_TRUE(refused(
        shell(R"(varve import "$store" new - < <(head -c1 packed; sleep .05; tail -c+2 packed))"),
        tool));
    text("import", {tool, scratch.path("packed"), "--raw"});
    EXPECT_EQ(exported(tool), read_file(scratch.path("packed")));
  }
}

TEST_F(ImageTest, AnyNbdServerIsASourceAndADestination) {
  write_file(scratch.path("out"), noise(data.size(), 3));
  const auto with_nbdkit = [this](const std::string& file, const std::string& command) {
    return shell("export store PATH; nbdkit -U - --filter=blocksize-policy file " + file +
                 " blocksize-minimum=4096 blocksize-preferred=4096 blocksize-maximum=64K"
                 " blocksize-error-policy=error --run 'varve " +
                 command + "'");
  };
  const Outcome imported = with_nbdkit("image", R"(import "$store" new "$uri")");
  ASSERT_EQ(imported.status, 0) << imported;
  EXPECT_TRUE(refused(with_nbdkit("out", R"(export "$store" new "$uri")"), "--force"));
  EXPECT_TRUE(refused(with_nbdkit("out", R"(export "$store" disk "$uri" --force)"), "needs"));
  EXPECT_TRUE(refused(with_nbdkit("out", R"(import "$uri" disk image --force)"), "not Varve"));
  EXPECT_EQ(with_nbdkit("out", R"(export "$store" new "$uri" --force)").status, 0);
  EXPECT_TRUE(same_bytes(read_file(scratch.path("out")), data));
}

TEST_F(ImageTest, AStoreByUriNeedsControlOnlyToMakeAVolume) {
  serve({"--listen", "127.0.0.1:0"});
  const std::string log = server->log();
  const std::size_t start = log.find("127.0.0.1:");
  const std::string tcp = "nbd://" + log.substr(start, log.find_first_of(",\n", start) - start);
  EXPECT_TRUE(refused(run_varve({"import", tcp, "new", image}), "plain TCP"));
  varve_ok({"import", server->uri(), "new", image});
  varve_ok({"import", tcp, "disk", server->uri("new")});
  server->kill();
  server->start();
  EXPECT_TRUE(
      same_bytes(varve_ok({"export", server->uri(), "disk", "-"}).substr(0, data.size()), data));
}

TEST_F(ImageTest, ABlockDeviceIsASourceAndADestination) {
  VARVE_NEED_LOOP_DEVICES();
  const LoopDevice source(image);
  text("import", {"new", source.path()});
  write_file(scratch.path("out"), noise(data.size(), 3));
  const LoopDevice device(scratch.path("out"), 4096);
  EXPECT_TRUE(refused(attempt("export", {"new", device.path()}), "--force"));
  EXPECT_TRUE(refused(attempt("export", {"disk", device.path(), "--force"}), "needs"));
  EXPECT_TRUE(refused(attempt("export", {"new", scratch.path("out"), "--force"}), "in use"));
  text("export", {"new", device.path(), "--force"});
  EXPECT_TRUE(same_bytes(read_file(scratch.path("out")), data));
}

TEST_F(ImageTest, AHugeSparseFileTakesNoTimeAndAFullStoreKeepsNoHalfVolume) {
  make_sparse_file(scratch.path("vast"), 1024 * kGiB);
  EXPECT_LT(json("import", {"vast", scratch.path("vast")}).at("wire_bytes"), 4096);
  EXPECT_LT(json("export", {"vast", scratch.path("out")}).at("wire_bytes"), 4096);
  EXPECT_EQ(shell("stat -c %s out").out, std::to_string(1024 * kGiB) + "\n");

  write_file(image, noise(40 * kMiB, 1));
  EXPECT_TRUE(refused(attempt("import", {"new", image}), "the store is full"));
  EXPECT_EQ(json("list").at("volumes").size(), 2);
}

TEST_F(ImageTest, ARefreshedImageCostsOnlyTheBlocksThatDiffer) {
  text("import", {"golden", image});
  text("commit", {"golden"});
  data.replace(10'000, 3, "new").replace(kMiB / 2, 8192, zeroes(8192));
  write_file(image, data);
  text("import", {"golden", image, "--force", "--compress", "zstd"});
  EXPECT_EQ(json("diff", {"golden@1", "golden"}).at("changed_bytes"), 4096 + 8192);
  EXPECT_TRUE(same_bytes(exported("golden"), data));
}

TEST_F(ImageTest, AQcow2ExportIsSoundSparseAndTheSame) {
  write_file(image, sample_image());
  text("import", {"odd", image});
  text("export", {"odd", scratch.path("a,b:c"), "--format", "qcow2"});
  const Outcome checked =
      shell("qemu-img check -f qcow2 ./a,b:c && qemu-img compare -F qcow2 image ./a,b:c");
  EXPECT_EQ(checked.status, 0) << checked;
  EXPECT_LT(read_file(scratch.path("a,b:c")).size(), 2 * kMiB);
  EXPECT_TRUE(refused(attempt("export", {"odd", image, "--format", "qcow2"}), "--force"));
  EXPECT_TRUE(
      refused(shell(R"(varve export "$store" odd /dev/fd/7 --format qcow2 --force 7<>image)"),
              "give a path"));
  EXPECT_TRUE(same_bytes(read_file(image), sample_image()));
  EXPECT_TRUE(refused(attempt("export", {"odd", "-", "--format", "qcow2"}), "regular file"));
  EXPECT_TRUE(refused(attempt("export", {"odd", "x", "--format", "vmdk"}), "raw or qcow2", 2));
}

TEST_F(ImageTest, ATerminalGetsProgressButNoImage) {
  const Outcome shown = shell(R"(export store; script -qec 'varve import "$store" new image' log)");
  EXPECT_TRUE(has_words(shown.out, "/s  0:"));
  EXPECT_TRUE(has_words(shown.out, " left"));
  EXPECT_TRUE(has_words(shell(R"(export store; script -qec 'varve export "$store" new -' log)").out,
                        "is a terminal"));
  const Outcome both = attempt("export", {"new", "-", "--json"});
  EXPECT_TRUE(refused(both, "standard output", 2));
  EXPECT_EQ(both.out, "");
}

}  // namespace
}  // namespace varve::test
