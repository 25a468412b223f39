package personalise_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/personalise"
)

func TestAListWithRowsThatAreEasyToOverlookIsRefused(t *testing.T) {
	f := excelize.NewFile()
	var workbook bytes.Buffer
	rows := []string{"meter", "tcp://192.0.2.1:4059", "tcp://192.0.2.2:4059"}
	if err := errors.Join(f.SetSheetCol("Sheet1", "A1", &rows), f.SetRowVisible("Sheet1", 3, false), f.Write(&workbook), f.Close()); err != nil {
		t.Fatal(err)
	}
	_, err := personalise.ReadList(&workbook, dlms.Config{})
	testenv.WantError(t, err, "hidden or filtered rows: 1 of 2")

	_, err = personalise.ReadList(strings.NewReader("Line 2\ntcp://192.0.2.1:4059\nmeter\ntcp://192.0.2.2:4059\n"), dlms.Config{})
	testenv.WantError(t, err, `row 2 has a value in the column "meter"`)
}

func TestAListWithMetersOutsideItsTableIsRefused(t *testing.T) {
	f := excelize.NewFile()
	var workbook bytes.Buffer
	_, err := f.NewSheet("Late shift")
	err = errors.Join(err,
		f.SetSheetCol("Sheet1", "A1", &[]string{"meter", "tcp://192.0.2.1:4059"}),
		f.SetSheetCol("Late shift", "A1", &[]string{"Line 2", "tcp://192.0.2.2:4059"}),
		f.Write(&workbook), f.Close())
	if err != nil {
		t.Fatal(err)
	}
	_, err = personalise.ReadList(&workbook, dlms.Config{})
	testenv.WantError(t, err, `row 2 of the sheet "Late shift" seems to name a meter`)

	_, err = personalise.ReadList(strings.NewReader("tcp://192.0.2.1:4059\nline,meter\n2,tcp://192.0.2.2:4059\n"), dlms.Config{})
	testenv.WantError(t, err, "row 1 seems to name a meter, but it is above the header")
}
