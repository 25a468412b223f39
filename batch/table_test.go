package batch_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestAManifestWithRowsThatAreEasyToOverlookIsRefused(t *testing.T) {
	f := excelize.NewFile()
	var workbook bytes.Buffer
	rows := []string{"csr", "1.csr", "2.csr"}
	if err := errors.Join(f.SetSheetCol("Sheet1", "A1", &rows), f.SetRowVisible("Sheet1", 3, false), f.Write(&workbook), f.Close()); err != nil {
		t.Fatal(err)
	}
	_, err := batch.Read(&workbook)
	testenv.WantError(t, err, "hidden or filtered rows: 1 of 2")

	_, err = batch.Read(strings.NewReader("Late shift\n1.csr\ncsr\n2.csr\n"))
	testenv.WantError(t, err, `row 2 has a value in the column "csr"`)
}

func TestAManifestWithCSRsOutsideItsTableIsRefused(t *testing.T) {
	f := excelize.NewFile()
	var workbook bytes.Buffer
	_, err := f.NewSheet("Late shift")
	err = errors.Join(err,
		f.SetSheetCol("Sheet1", "A1", &[]string{"csr", "1.csr"}),
		f.SetSheetCol("Late shift", "A1", &[]string{"Line 2", "2.csr"}),
		f.Write(&workbook), f.Close())
	if err != nil {
		t.Fatal(err)
	}
	_, err = batch.Read(&workbook)
	testenv.WantError(t, err, `row 2 of the sheet "Late shift" seems to name a CSR`)

	_, err = batch.Read(strings.NewReader("1.csr\nline,csr\n2,2.csr\n"))
	testenv.WantError(t, err, "row 1 seems to name a CSR, but it is above the header")
}
